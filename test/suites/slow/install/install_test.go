package install

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	gomodule "golang.org/x/mod/module"
	"golang.org/x/mod/zip"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// The zip and the git tag have one version and the same files, so that each package compiles once.
const version = "v0.0.1"

// quickApps does for the manual's two modules what testenv.QuickBuild does for their dependencies.
const quickApps = ` "-gcflags=hello=-N -l -dwarf=false" "-gcflags=shop...=-N -l -dwarf=false"`

var published = gomodule.Version{Path: module, Version: version}

// outside is a user's machine: a module cache of its own, and no network. The
// working tree is published to it as a zip, and dependencies come from the real
// module cache, which is only read.
type outside struct {
	shell
	// bin is where the commands are installed from the zip, so that they are linked once.
	bin string
	// repo is a git repository with the tag that the zip was made from.
	repo     shell
	modCache string
	// dependencies is the proxy for all modules but this one.
	dependencies string
}

func newOutside(t *testing.T) outside {
	here := shell{dir: checkout}.with("GOWORK=off")
	// These bring into the real cache what the checkout needs and it lacks.
	here.run(t, "go", "list", "-deps", "./...")
	here.run(t, "go", "mod", "graph")
	var own struct{ GOMODCACHE, GOCACHE string }
	assert.OK(t, json.Unmarshal([]byte(here.run(t, "go", "env", "-json", "GOMODCACHE", "GOCACHE")), &own))

	repo := tagWorkingTree(t)
	var archive bytes.Buffer
	assert.OK(t, zip.CreateFromDir(&archive, published, repo.dir))
	goMod, err := os.ReadFile(filepath.Join(checkout, "go.mod"))
	assert.OK(t, err)
	proxy := t.TempDir()
	versions := filepath.Join(proxy, module, "@v")
	assert.OK(t, os.MkdirAll(versions, 0o755))
	for name, content := range map[string][]byte{
		"list":            []byte(version + "\n"),
		version + ".info": []byte(`{"Version":"` + version + `"}`),
		version + ".mod":  goMod,
		version + ".zip":  archive.Bytes(),
	} {
		assert.OK(t, os.WriteFile(filepath.Join(versions, name), content, 0o644))
	}

	dependencies := fileURL(filepath.Join(own.GOMODCACHE, "cache", "download"))
	modCache := t.TempDir()
	return outside{bin: t.TempDir(), repo: repo, modCache: modCache, dependencies: dependencies, shell: shell{dir: t.TempDir(), env: []string{
		"GOENV=off", "GOWORK=off", "GOTOOLCHAIN=local", "GOSUMDB=off", "GONOPROXY=none",
		"GOFLAGS=-modcacherw -vet=off " + testenv.QuickBuild + quickApps, "GOGC=400", // for the compiler's sake
		"GOPATH=" + t.TempDir(), "GOMODCACHE=" + modCache, "GOCACHE=" + own.GOCACHE,
		"GOPROXY=" + fileURL(proxy) + "," + dependencies,
	}}}
}

func TestFromOutsideTheCheckout(t *testing.T) {
	if testing.Short() {
		t.Skip("it builds seven programs")
	}
	o := newOutside(t)
	t.Run("the commands install from a module zip", func(t *testing.T) { installCommands(t, o.shell, o.bin) })
	t.Run("the commands install from a git URL", func(t *testing.T) { installCommands(t, o.throughGit(t), t.TempDir()) })
	t.Run("a new module runs the README's program", o.followReadme)
	t.Run("a new module follows the tutorial", o.followTutorial)
}

// tagWorkingTree commits a copy of the working tree to a new repository. The shell's git takes
// that for the module's home.
func tagWorkingTree(t *testing.T) shell {
	git, dir := testenv.Program(t, "git"), t.TempDir()
	repo, config, copied := filepath.Join(dir, "rollcall"), filepath.Join(dir, "gitconfig"), filepath.Join(dir, "copy.zip")
	var archive bytes.Buffer
	assert.OK(t, zip.CreateFromDir(&archive, published, checkout))
	assert.OK(t, os.WriteFile(copied, archive.Bytes(), 0o644))
	assert.OK(t, zip.Unzip(repo, published, copied))
	// The zip of a worktree has its .git file, through which git would commit to the real repository.
	assert.OK(t, os.RemoveAll(filepath.Join(repo, ".git")))
	assert.OK(t, os.WriteFile(config, []byte("[user]\nname = test\nemail = test@example.com\n"+
		"[url \""+fileURL(repo)+"\"]\ninsteadOf = https://"+module+"\n"), 0o644))
	author := shell{dir: repo}.with("GIT_CONFIG_GLOBAL="+config, "GIT_CONFIG_NOSYSTEM=1", "GIT_ALLOW_PROTOCOL=file")
	author.run(t, git, "init")
	author.run(t, git, "add", ".")
	author.run(t, git, "clean", "-dX", "--force") // what .gitignore names
	author.run(t, git, "commit", "--message", "Release")
	author.run(t, git, "tag", version)
	return author
}

// throughGit returns a shell in which the module's path leads to a local repository.
// Neither its proxy nor its module cache has the zip.
func (o outside) throughGit(t *testing.T) shell {
	assert.OK(t, os.RemoveAll(filepath.Join(o.modCache, published.String())))
	assert.OK(t, os.RemoveAll(filepath.Join(o.modCache, "cache", "download", module)))
	t.Cleanup(func() {
		if clones, _ := os.ReadDir(filepath.Join(o.modCache, "cache", "vcs")); len(clones) == 0 {
			t.Error("the module did not come through git")
		}
	})
	return o.with("GONOPROXY="+module, "GOPROXY="+o.dependencies).with(o.repo.env...)
}

func installCommands(t *testing.T, user shell, bin string) {
	user.with("GOBIN="+bin).run(t, "go", "install", module+"/cmd/rollcall@latest", module+"/cmd/registry-bench@latest")
	rollcall, bench := filepath.Join(bin, "rollcall"), filepath.Join(bin, "registry-bench")

	if out := user.run(t, rollcall, "--version"); !strings.Contains(out, version) {
		t.Errorf("rollcall --version printed %q, want %s", out, version)
	}
	var result struct {
		Logouts struct{ Expected, Missed, Duplicated int }
	}
	assert.OK(t, json.Unmarshal([]byte(user.run(t, bench, "--json", "--users", "20", "--duration", "200ms")), &result))
	if l := result.Logouts; l.Expected == 0 || l.Missed != 0 || l.Duplicated != 0 {
		t.Errorf("registry-bench counted logouts as %+v", l)
	}

	t.Run("and rollcall reads Redis", func(t *testing.T) {
		server := redistest.Start(t)
		reg, err := registry.New(server.NewClient(t), registry.Config{OpTimeout: testenv.Patience})
		assert.OK(t, err)
		_, c, err := reg.Conversations.Create(t.Context(), identity.Identity{UserID: "alice"})
		assert.OK(t, err)
		out := user.with("ROLLCALL_REDIS="+server.URL(), "ROLLCALL_PREFIX=").run(t, rollcall, "list", "conversations")
		if !strings.Contains(out, string(c.ID)) {
			t.Errorf("the list lacks %s:\n%s", c.ID, out)
		}
	})
}
