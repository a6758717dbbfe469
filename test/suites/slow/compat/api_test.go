package compat

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"

	"github.com/rollcall/rollcall/test/rigs/assert"
)

// publicAPI loads the packages of the module in dir that an app can import.
func publicAPI(t *testing.T, dir string) *apidiff.Module {
	t.Helper()
	list := run(t, dir, "go", "list", "-e", "-find", "-f", `{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}`, "./...")
	paths := slices.DeleteFunc(strings.Fields(string(list)), func(path string) bool {
		return slices.Contains(strings.Split(path, "/"), "internal")
	})
	if len(paths) == 0 {
		t.Fatalf("%s has no public package", dir)
	}
	return &apidiff.Module{Path: module, Packages: declarations(t, dir, paths)}
}

// breaks returns the changes that could stop a program from compiling.
func breaks(before, after *apidiff.Module) (messages []string) {
	for _, change := range apidiff.ModuleChanges(before, after).Changes {
		if !change.Compatible {
			messages = append(messages, change.Message)
		}
	}
	return messages
}

func TestTheReleasedAPIIsKept(t *testing.T) {
	t.Parallel()
	for _, message := range breaks(publicAPI(t, second.export(t)), publicAPI(t, checkout)) {
		t.Errorf("since %s: %s", second, message)
	}
}

func TestTheAPICheckTellsBreaksFromAdditions(t *testing.T) {
	apiOf := func(sources map[string]string) *apidiff.Module {
		dir := t.TempDir()
		assert.OK(t, os.WriteFile(filepath.Join(dir, "go.mod"), []byte("module "+module+"\n"), 0o644))
		for pkg, source := range sources {
			assert.OK(t, os.MkdirAll(filepath.Join(dir, pkg), 0o755))
			assert.OK(t, os.WriteFile(filepath.Join(dir, pkg, "p.go"), []byte("package p\n"+source), 0o644))
		}
		return publicAPI(t, dir)
	}
	got := breaks(
		apiOf(map[string]string{"kept": "func Removed() {}; func Changed(int) {}", "dropped": "", "internal/private": ""}),
		apiOf(map[string]string{"kept": "func Added() {}; func Changed(string) {}", "new": ""}),
	)
	want := []string{"Removed", "Changed", "dropped"}
	for _, name := range want {
		if len(got) != len(want) || !strings.Contains(strings.Join(got, "\n"), name) {
			t.Fatalf("the breaks are %q, want one each for %q", got, want)
		}
	}
}
