package install

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
)

var (
	// unwanted starts the paths of modules that only examples and tests have a use for.
	unwanted = []string{
		"github.com/chromedp/", "github.com/go-chi/", "github.com/coder/websocket",
		"golang.org/x/exp", "golang.org/x/mod", "golang.org/x/tools",
		"github.com/gin-gonic/", "github.com/labstack/", "github.com/gofiber/", "connectrpc.com/",
	}
	// inherited are those that a dependency of a public package names in its own go.mod.
	inherited = []requirement{
		{"golang.org/x/text", "golang.org/x/mod"},
		{"golang.org/x/text", "golang.org/x/tools"},
	}
)

type requirement struct{ by, of string }

// unwantedIn returns the edges of a module's graph that lead to an unwanted module.
func unwantedIn(t *testing.T, in shell) (found []requirement) {
	t.Helper()
	for line := range strings.Lines(in.with("GOWORK=off").run(t, "go", "mod", "graph")) {
		var r requirement
		ends := strings.Fields(line)
		r.by, _, _ = strings.Cut(ends[0], "@")
		r.of, _, _ = strings.Cut(ends[1], "@")
		if slices.ContainsFunc(unwanted, func(start string) bool { return strings.HasPrefix(r.of, start) }) && !slices.Contains(inherited, r) {
			found = append(found, r)
		}
	}
	return found
}

func TestAnAppGetsNoBrowserDriverOrRouter(t *testing.T) {
	for _, r := range unwantedIn(t, shell{dir: checkout}) {
		// Huma names the routers that it has adapters for. They reach only an app that imports manage, as followReadme checks.
		if r.by != "github.com/danielgtaylor/huma/v2" {
			t.Errorf("%s requires %s; move what needs it to a nested module", r.by, r.of)
		}
	}
	if !slices.Contains(unwantedIn(t, shell{dir: filepath.Join(checkout, "test/suites/slow")}), requirement{module + "/test/suites/slow", "github.com/chromedp/chromedp"}) {
		t.Error("the check does not notice even chromedp in the slow suites")
	}
}

// A module that go.work left out would be left out of "go test work" too.
func TestTheWorkspaceHasEveryModule(t *testing.T) {
	root, err := filepath.Abs(checkout)
	assert.OK(t, err)
	used := strings.Split(workspace(t).run(t, "go", "list", "-m", "-f", "{{.GoMod}}"), "\n")
	assert.OK(t, filepath.WalkDir(root, func(path string, entry os.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && path != root && (entry.Name() == "testdata" || strings.HasPrefix(entry.Name(), ".")):
			return filepath.SkipDir
		case entry.Name() == "go.mod" && !slices.Contains(used, path):
			t.Errorf("go.work does not use %s", path)
		}
		return nil
	}))
}
