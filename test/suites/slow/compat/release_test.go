package compat

import (
	"archive/zip"
	"bytes"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const (
	module   = "github.com/rollcall/rollcall"
	checkout = "../../../.."
	here     = "test/suites/slow/compat"
	// release is the commit that the working tree must stay compatible with.
	release = "f0d4f62"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// run returns the standard output of a program that must succeed.
func run(t *testing.T, dir, program string, args ...string) []byte {
	t.Helper()
	return runWith(t, nil, dir, program, args...)
}

// runWith is run with additions to the environment.
func runWith(t *testing.T, env []string, dir, program string, args ...string) []byte {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir, cmd.Stderr, cmd.Env = dir, &stderr, append(withoutWorkspace(), env...)
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s", program, strings.Join(args, " "), err, &stderr)
	}
	return out
}

// withoutWorkspace returns an environment in which a tree's own go.mod decides.
func withoutWorkspace() []string { return append(os.Environ(), "GOWORK=off") }

// exportRelease returns a new directory that holds the release's files.
func exportRelease(t *testing.T) string {
	t.Helper()
	git := testenv.Program(t, "git")
	if out, err := exec.Command(git, "-C", checkout, "cat-file", "-e", release+"^{commit}").CombinedOutput(); err != nil {
		testenv.Lacks(t, "commit "+release+" is not in this clone ("+strings.TrimSpace(string(out))+")")
	}
	archive := run(t, checkout, git, "archive", "--format=zip", release)
	files, err := zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
	must(t, err)
	dir := t.TempDir()
	must(t, os.CopyFS(dir, files))
	return dir
}

// buildBoth builds a command of this directory against the release and against the
// working tree. The release gets a copy of it, and of the packages that it needs.
// Only the working tree's build follows GOFLAGS: a race in the release is past mending.
func buildBoth(t *testing.T, command string, needs ...string) (released, current string) {
	t.Helper()
	tree, bin := exportRelease(t), t.TempDir()
	for _, pkg := range append(needs, path.Join(here, command)) {
		must(t, os.CopyFS(filepath.Join(tree, pkg), os.DirFS(filepath.Join(checkout, pkg))))
	}
	build := func(root, name string, env ...string) string {
		program := filepath.Join(bin, name)
		env = append(env, "GOGC=400") // for the compiler's sake
		runWith(t, env, filepath.Join(root, here), "go", "build", "-buildvcs=false", "-o", program, "./"+command)
		return program
	}
	return build(tree, "released.exe", "GOFLAGS="+testenv.QuickBuild), build(checkout, "current.exe")
}
