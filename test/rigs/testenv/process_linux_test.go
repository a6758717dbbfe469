package testenv_test

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestChildDiesWithItsTest(t *testing.T) {
	sleep := testenv.Program(t, "sleep")
	var child *testenv.Process
	t.Run("owner", func(t *testing.T) { child = testenv.Start(t, exec.Command(sleep, "60")) })
	if !child.Exited() {
		t.Error("the child outlived its test")
	}
}

func TestChildDiesWhenTheTestBinaryIsKilled(t *testing.T) {
	sleep := testenv.Program(t, "sleep")
	if os.Getenv("TESTENV_PARENT") != "" {
		child := testenv.Start(t, exec.Command(sleep, "60"))
		fmt.Println(child.Pid())
		_ = child.Wait()
		return
	}
	cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), "TESTENV_PARENT=1")
	parent := testenv.Start(t, cmd)
	testenv.Eventually(t, "the child's ID", func() bool { return strings.HasSuffix(parent.Output(), "\n") })
	alive := func() bool {
		stat, err := os.ReadFile("/proc/" + strings.TrimSpace(parent.Output()) + "/stat")
		return err == nil && !strings.Contains(string(stat), ") Z ")
	}
	if !alive() {
		t.Fatalf("no child is running: %s", parent.Output())
	}
	parent.Signal(t, os.Kill)
	testenv.Eventually(t, "the child to die", func() bool { return !alive() })
}
