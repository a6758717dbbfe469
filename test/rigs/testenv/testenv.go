// Package testenv gives tests what they need from the machine: installed
// programs, free ports, child processes, and ways to wait and to read logs.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
)

// Program returns the path of an installed program, from PATH or /usr/sbin.
// Without the program the test is skipped, or fails if CI is set.
func Program(t testing.TB, name string) string {
	t.Helper()
	for _, candidate := range []string{name, filepath.Join("/usr/sbin", name)} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Lacks(t, name+" is not installed")
	return ""
}

// Lacks skips a test that the machine cannot run, or fails it if CI is set.
func Lacks(t testing.TB, why string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("%s, and CI is set, so the test may not be skipped", why)
	} else {
		t.Skipf("%s", why)
	}
}

// Checkout returns the directory of the clone in which the test runs.
func Checkout() string { return checkout() }

var checkout = sync.OnceValue(func() string {
	dir := assert.Must(os.Getwd())
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.work")); err == nil {
			return dir
		}
	}
	panic("the test runs outside a clone: no directory above it has a go.work")
})
