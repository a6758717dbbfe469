package testenv

import (
	"os/exec"
	"runtime"
	"testing"
	"time"
)

// Process is a child process that does not outlive its test.
type Process struct {
	cmd    *exec.Cmd
	output Log
	done   chan struct{}
	err    error // set before done is closed
}

// Start runs cmd and kills it when the test ends. On Linux it also dies if the
// test binary is killed. Stdout and Stderr, if nil, go to [Process.Output].
func Start(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{cmd: cmd, done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.output
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.output
	}
	if cmd.WaitDelay == 0 {
		cmd.WaitDelay = time.Second // a grandchild may keep the pipes open
	}
	tieToParent(cmd)

	started := make(chan error)
	go func() {
		// Linux signals the child when the thread that forked it ends, so
		// that thread is held for as long as the child runs.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		forking.RLock()
		err := cmd.Start()
		forking.RUnlock()
		started <- err
		if err == nil {
			p.err = cmd.Wait()
			close(p.done)
		}
	}()
	if err := <-started; err != nil {
		t.Fatalf("start %s: %v", cmd.Path, err)
	}
	t.Cleanup(p.Kill)
	return p
}

// Pid returns the process ID.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Output returns what the process has printed so far.
func (p *Process) Output() string { return p.output.String() }

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// Await is [Eventually] for something that the process must be alive to do.
func (p *Process) Await(t testing.TB, what string, cond func() bool) {
	t.Helper()
	Eventually(t, what, func() bool {
		if p.Exited() {
			t.Fatalf("%s has exited while the test waited for %s:\n%s", p.cmd.Path, what, p.Output())
		}
		return cond()
	})
}

// Wait waits for the process to end and returns what [exec.Cmd.Wait] did.
func (p *Process) Wait() error {
	<-p.done
	return p.err
}

// Kill ends the process as kill -9 does, on Linux with its children, and waits
// until it is gone.
func (p *Process) Kill() {
	if !p.Exited() {
		kill(p.cmd.Process)
	}
	<-p.done
}
