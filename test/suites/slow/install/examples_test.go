package install

import (
	"bytes"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
)

// app is the module that the examples are copied into.
const app = "github.com/example/app"

// newApp has the requirements of the examples' module, so that the module cache has them all.
func newApp(t *testing.T) shell {
	t.Helper()
	root, err := filepath.Abs(checkout)
	assert.OK(t, err)
	user := shell{dir: t.TempDir()}.with("GOWORK=off")
	for _, name := range []string{"go.mod", "go.sum"} {
		content, err := os.ReadFile(filepath.Join(root, "examples", name))
		assert.OK(t, err)
		assert.OK(t, os.WriteFile(filepath.Join(user.dir, name), content, 0o644))
	}
	user.run(t, "go", "mod", "edit", "-module", app, "-replace", module+"="+root)
	return user
}

// copyExample changes only the paths by which an example imports its own packages, as a user would.
func copyExample(t *testing.T, name, to string) {
	t.Helper()
	files := os.DirFS(filepath.Join(checkout, "examples", name))
	assert.OK(t, os.CopyFS(to, files))
	assert.OK(t, fs.WalkDir(files, ".", func(file string, _ fs.DirEntry, err error) error {
		if err != nil || path.Ext(file) != ".go" {
			return err
		}
		source, err := fs.ReadFile(files, file)
		if err != nil {
			return err
		}
		for _, end := range []string{`"`, "/"} {
			source = bytes.ReplaceAll(source, []byte(module+"/examples/"+name+end), []byte(app+"/"+name+end))
		}
		return os.WriteFile(filepath.Join(to, file), source, 0o644)
	}))
}

// The examples compile in their own module, so a copy can fail only by what it imports or embeds.
// Go checks both as it lists a package, and refuses an import of another module's internal one.
func TestEveryExampleResolvesOnceCopied(t *testing.T) {
	user := newApp(t)
	entries, err := os.ReadDir(filepath.Join(checkout, "examples"))
	assert.OK(t, err)
	var names []string
	for _, entry := range entries {
		if entry.IsDir() && entry.Name() != "node" {
			names = append(names, entry.Name())
			copyExample(t, entry.Name(), filepath.Join(user.dir, entry.Name()))
		}
	}
	listed := user.run(t, "go", "list", "-deps", "-test", "./...")
	for _, name := range append(names, "portal") { // which shows that the listing works
		if !strings.Contains(listed, app+"/"+name) {
			t.Errorf("examples/%s is not among the packages that were listed:\n%s", name, listed)
		}
	}
}
