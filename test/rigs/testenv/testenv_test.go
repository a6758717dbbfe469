package testenv_test

import (
	"fmt"
	"net"
	"sync"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// verdict records how a helper would have ended the test.
type verdict struct {
	testing.TB
	got string
}

func (v *verdict) Skipf(string, ...any)  { v.got = "skip" }
func (v *verdict) Fatalf(string, ...any) { v.got = "fail" }

func TestMissingProgramSkipsExceptInCI(t *testing.T) {
	for ci, want := range map[string]string{"": "skip", "true": "fail"} {
		t.Setenv("CI", ci)
		v := &verdict{TB: t}
		if testenv.Program(v, "no-such-program"); v.got != want {
			t.Errorf("with CI=%q: %q, want %q", ci, v.got, want)
		}
	}
}

func TestFreePortsAreDistinctAndUsable(t *testing.T) {
	seen := map[int]bool{}
	for range 400 { // enough for chance alone to repeat one
		port := testenv.FreePort(t)
		if seen[port] || port+10000 >= 32768 {
			t.Fatalf("port %d is repeated or too high", port)
		}
		seen[port] = true
	}
	port := testenv.FreePort(t)
	for _, p := range []int{port, port + 10000} {
		l, err := net.Listen("tcp", fmt.Sprintf("127.0.0.1:%d", p))
		if err != nil {
			t.Fatal(err)
		}
		_ = l.Close()
	}
}

func TestLogCollectsFromManyGoroutines(t *testing.T) {
	var log testenv.Log
	var wg sync.WaitGroup
	for range 20 {
		wg.Go(func() { log.Logger().Debug("hello hello") })
	}
	wg.Wait()
	if log.Count("hello") != 20 || log.Contains("goodbye") {
		t.Errorf("log = %s", log.String())
	}
}
