//go:build unix

package examples

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

var binaries string

func TestMain(m *testing.M) {
	testenv.Overlap(4)
	var err error
	if binaries, err = os.MkdirTemp("", "rollcall-examples-test"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(binaries)
	m.Run()
}

var build = sync.OnceValue(func() error { return testenv.Build(binaries, "examples", "./portal", "./oidc") })

// command is patient unless args say otherwise, as a starved machine is no outage.
func command(t *testing.T, example string, args ...string) *exec.Cmd {
	t.Helper()
	assert.OK(t, build())
	cmd := exec.Command(filepath.Join(binaries, example), append([]string{"--timeout", testenv.Patience.String()}, args...)...)
	cmd.Dir = t.TempDir()
	cmd.Env = []string{"TMPDIR=" + cmd.Dir, "GORACE=atexit_sleep_ms=0", "OIDC_CLIENT_SECRET=" + clientSecret}
	return cmd
}

// start runs cmd until the test ends, and then wants it to stop without an error, which
// a race would be. It returns once the output has ready.
func start(t *testing.T, cmd *exec.Cmd, ready string) *testenv.Process {
	t.Helper()
	p := testenv.Start(t, cmd)
	t.Cleanup(func() {
		if err := cmd.Process.Signal(os.Interrupt); err != nil && !errors.Is(err, os.ErrProcessDone) {
			t.Error(err)
		}
		testenv.Eventually(t, "the example to stop", p.Exited)
		if err := p.Wait(); err != nil || t.Failed() {
			t.Errorf("%s ended with the error %v, and printed:\n%s", filepath.Base(cmd.Path), err, p.Output())
		}
	})
	p.Await(t, "the example to start", func() bool { return strings.Contains(p.Output(), ready) })
	return p
}

// refusal returns what a command prints that must fail.
func refusal(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	p := testenv.Start(t, cmd)
	testenv.Eventually(t, "the example to refuse", p.Exited)
	if p.Wait() == nil {
		t.Errorf("%v has succeeded", cmd.Args)
	}
	return p.Output()
}
