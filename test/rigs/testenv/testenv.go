// Package testenv gives tests what they need from the machine: installed
// programs, free ports, child processes, and ways to wait and to read logs.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

// Patience is how long a test waits for something that should happen at once.
// It is generous so that a loaded machine does not fail a sound test.
const Patience = 30 * time.Second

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

// Eventually polls cond until it is true, and fails the test after [Patience].
// what completes the sentence "timed out waiting for ...". cond answers false
// for a state that may pass, and ends the test only for one that cannot, such as
// a process that has exited.
func Eventually(t testing.TB, what string, cond func() bool) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for pause := time.Millisecond; !cond(); pause = min(2*pause, 25*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out after %v waiting for %s", Patience, what)
		}
		time.Sleep(pause)
	}
}
