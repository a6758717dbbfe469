//go:build unix

package serve

import (
	"fmt"
	"io"
	"log/slog"
	"net"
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
)

const checkout = "../../../.."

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

var buildCommand = sync.OnceValues(func() (string, error) {
	program := filepath.Join(binaries, "rollcall")
	cmd := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s", "-o", program, "./cmd/rollcall")
	cmd.Dir = checkout
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w\n%s", err, out)
	}
	return program, nil
})

func freeAddress(t *testing.T) string { return fmt.Sprint("127.0.0.1:", testenv.FreePort(t)) }

func newRegistry(t *testing.T, redis *redistest.Server, prefix string) *registry.Registry {
	reg, err := registry.New(redis.NewClient(t), registry.Config{Prefix: prefix, OpTimeout: testenv.Patience, Logger: slog.New(slog.DiscardHandler)})
	assert.OK(t, err)
	return reg
}

// await waits until address gives a script that status, and shows the process's output if the test fails.
func await(t *testing.T, p *testenv.Process, address string, status int) {
	t.Helper()
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the output of the server of %s:\n%s", address, p.Output())
		}
	})
	testenv.Eventually(t, address, func() bool {
		if p.Exited() {
			t.Fatal("it has exited")
		}
		conn, err := net.Dial("tcp", strings.Split(address, "/")[2])
		return err == nil && conn.Close() == nil && send(t, http.MethodGet, address, "", "Sec-Fetch-Mode", "cors").status == status
	})
}

// replica is a process of "rollcall serve".
type replica struct {
	*testenv.Process
	listen, private string
}

func startServe(t *testing.T, redis *redistest.Server, env []string, args ...string) replica {
	program, err := buildCommand()
	assert.OK(t, err)
	r := replica{listen: freeAddress(t), private: freeAddress(t)}
	cmd := exec.Command(program, append([]string{"serve", "--listen", r.listen, "--private-listen", r.private, "--timeout", testenv.Patience.String()}, args...)...)
	cmd.Env = append([]string{"ROLLCALL_REDIS=" + redis.URL(), "GORACE=halt_on_error=1 atexit_sleep_ms=0"}, env...)
	r.Process = testenv.Start(t, cmd)
	await(t, r.Process, "http://"+r.private+"/readyz", http.StatusOK)
	return r
}

type answer struct {
	status int
	header http.Header
	body   string
}

// send takes headers as pairs of a name, spelt as it is to be sent, and a value. It follows no redirect.
func send(t *testing.T, method, address, body string, headers ...string) answer {
	t.Helper()
	r, err := http.NewRequestWithContext(t.Context(), method, address, strings.NewReader(body))
	assert.OK(t, err)
	for i := 0; i < len(headers); i += 2 {
		r.Header[headers[i]] = append(r.Header[headers[i]], headers[i+1])
	}
	transport := new(http.Transport)
	defer transport.CloseIdleConnections()
	resp, err := transport.RoundTrip(r)
	assert.OK(t, err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	assert.OK(t, err)
	return answer{resp.StatusCode, resp.Header, string(text)}
}
