package compat

import (
	"archive/zip"
	"bytes"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const (
	module   = "github.com/rollcall/rollcall"
	checkout = "../../../.."
	here     = "test/suites/slow/compat"
)

// release is a commit that the working tree must stay compatible with.
type release string

const (
	first  release = "f0d4f62" // stores format 1
	second release = "4c156f0" // stores formats 1 and 2
)

var releases = []release{first, second}

// built holds the programs, which all tests share.
var built struct {
	sync.Mutex
	dir string
}

func TestMain(m *testing.M) {
	testenv.Overlap(8)
	var err error
	if built.dir, err = os.MkdirTemp("", "compat"); err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(built.dir)
	m.Run()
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

// export returns a new directory that holds the release's files.
func (r release) export(t *testing.T) string {
	t.Helper()
	git := testenv.Program(t, "git")
	if out, err := exec.Command(git, "-C", checkout, "cat-file", "-e", string(r)+"^{commit}").CombinedOutput(); err != nil {
		testenv.Lacks(t, "commit "+string(r)+" is not in this clone ("+strings.TrimSpace(string(out))+")")
	}
	archive := run(t, checkout, git, "archive", "--format=zip", string(r))
	files, err := zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
	assert.OK(t, err)
	dir := t.TempDir()
	assert.OK(t, os.CopyFS(dir, files))
	return dir
}

// program returns the path of a command of this directory, built against the release.
// The first call builds them all. It ignores GOFLAGS: a race in a release is past mending.
func (r release) program(t *testing.T, command string) string {
	t.Helper()
	built.Lock()
	defer built.Unlock()
	bin := filepath.Join(built.dir, string(r)) + string(filepath.Separator)
	if _, err := os.Stat(bin); err != nil {
		tree := r.export(t)
		for _, pkg := range []string{here + "/app", here + "/driver", here + "/valuedriver", "test/rigs/valuegen"} {
			assert.OK(t, os.CopyFS(filepath.Join(tree, pkg), os.DirFS(filepath.Join(checkout, pkg))))
		}
		tags := map[release]string{first: "first"}[r]
		runWith(t, []string{"GOFLAGS=" + testenv.QuickBuild, "GOGC=400"}, filepath.Join(tree, here),
			"go", "build", "-buildvcs=false", "-tags="+tags, "-o", bin, "./driver", "./valuedriver")
	}
	return filepath.Join(bin, command)
}
