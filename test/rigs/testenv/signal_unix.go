//go:build unix

package testenv

import (
	"os"
	"syscall"
	"testing"
)

// Pause freezes the process with SIGSTOP.
func (p *Process) Pause(t testing.TB) {
	t.Helper()
	p.Signal(t, syscall.SIGSTOP)
}

// Resume undoes [Process.Pause].
func (p *Process) Resume(t testing.TB) {
	t.Helper()
	p.Signal(t, syscall.SIGCONT)
}

// Signal sends sig to the process.
func (p *Process) Signal(t testing.TB, sig os.Signal) {
	t.Helper()
	if err := p.cmd.Process.Signal(sig); err != nil {
		t.Fatalf("signal %s: %v", p.cmd.Path, err)
	}
}
