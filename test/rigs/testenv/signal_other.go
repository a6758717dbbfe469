//go:build !unix

package testenv

import (
	"os"
	"testing"
)

// Pause skips the test: this system has no SIGSTOP.
func (p *Process) Pause(t testing.TB) { p.Signal(t, nil) }

// Resume skips the test: this system has no SIGCONT.
func (p *Process) Resume(t testing.TB) { p.Signal(t, nil) }

// Signal skips the test: this system has no signals.
func (*Process) Signal(t testing.TB, _ os.Signal) { t.Skip("this system has no signals") }
