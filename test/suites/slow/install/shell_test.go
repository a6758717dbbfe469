package install

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/test/rigs/assert"
)

const (
	module   = "github.com/rollcall/rollcall"
	checkout = "../../../.."
)

// shell runs programs in a directory, with additions to the environment.
type shell struct {
	dir string
	env []string
}

// workspace is the checkout with all its modules, whatever GOWORK says.
func workspace(t *testing.T) shell {
	t.Helper()
	file, err := filepath.Abs(filepath.Join(checkout, "go.work"))
	assert.OK(t, err)
	return shell{dir: checkout}.with("GOWORK=" + file)
}

func (s shell) with(env ...string) shell {
	s.env = append(append([]string{}, s.env...), env...)
	return s
}

func (s shell) environment() (env []string) {
	for _, variable := range os.Environ() {
		if !strings.HasPrefix(variable, "GIT_") { // in a hook, these lead to the user's repository
			env = append(env, variable)
		}
	}
	return append(env, s.env...)
}

// run returns the standard output of a program that must succeed.
func (s shell) run(t *testing.T, program string, args ...string) string {
	t.Helper()
	out, err := s.try(t, program, args...)
	assert.OK(t, err)
	return out
}

// try is run for a program that may fail. The error has all that it printed.
func (s shell) try(t *testing.T, program string, args ...string) (string, error) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 6*time.Minute) // enough to compile go-redis on a busy machine
	defer cancel()
	var stderr strings.Builder
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Stderr, cmd.WaitDelay = s.dir, &stderr, time.Second
	cmd.Env = s.environment()
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w\n%s%s", program, strings.Join(args, " "), err, out, &stderr)
	}
	cpu := cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
	t.Logf("%s %.60s: %.1f s of CPU", filepath.Base(program), strings.Join(args, " "), cpu.Seconds())
	return string(out), nil
}

func fileURL(path string) string { return "file:///" + strings.TrimPrefix(filepath.ToSlash(path), "/") }
