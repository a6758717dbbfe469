//go:build unix

package serve

import (
	"log/slog"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

var binaries string

func TestMain(m *testing.M) {
	testenv.Overlap(6)
	var err error
	if binaries, err = os.MkdirTemp("", "rollcall-serve-test"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(binaries)
	m.Run()
}

var build = sync.OnceValue(func() error { return testenv.Build(binaries, ".", "./cmd/rollcall") })

func newRegistry(t *testing.T, redis *redistest.Server, prefix string) *registry.Registry {
	reg, err := registry.New(redis.NewClient(t), registry.Config{Prefix: prefix, OpTimeout: testenv.Patience, Logger: slog.New(slog.DiscardHandler)})
	assert.OK(t, err)
	return reg
}

// await waits until address gives a script that status, and shows the process's output if the test fails.
func await(t testing.TB, p *testenv.Process, address string, status int) {
	t.Helper()
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the output of the server of %s:\n%s", address, p.Output())
		}
	})
	p.Await(t, address, func() bool {
		return testenv.Listens(strings.Split(address, "/")[2]) && webtest.Send(t, http.MethodGet, address, "", "Sec-Fetch-Mode", "cors").Status == status
	})
}

// replica is a process of "rollcall serve".
type replica struct {
	*testenv.Process
	listen, private string
}

func startServe(t testing.TB, redis *redistest.Server, env []string, args ...string) replica {
	assert.OK(t, build())
	r := replica{listen: testenv.FreeAddress(t), private: testenv.FreeAddress(t)}
	cmd := exec.Command(filepath.Join(binaries, "rollcall"), append([]string{"serve", "--listen", r.listen, "--private-listen", r.private, "--timeout", testenv.Patience.String()}, args...)...)
	cmd.Env = append([]string{"ROLLCALL_REDIS=" + redis.URL(), "GORACE=halt_on_error=1 atexit_sleep_ms=0"}, env...)
	r.Process = testenv.Start(t, cmd)
	await(t, r.Process, "http://"+r.private+"/readyz", http.StatusOK)
	return r
}
