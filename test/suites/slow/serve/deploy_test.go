//go:build unix

package serve

import (
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// proxies gives each program's arguments, in a copy of its directory under deploy/.
var proxies = map[string][]string{
	"nginx":   {"-p", ".", "-c", "nginx.conf", "-e", "stderr", "-g", "daemon off;"},
	"caddy":   {"run", "--config", "Caddyfile"},
	"traefik": {"--configfile", "traefik.yml"},
}

// An example in a file is a comment with no space after its mark, or with an indent there.
var portForm, example = regexp.MustCompile(`:\d{4,5}\b`), regexp.MustCompile(`(?m)^([ \t]+)#([^ \n]|  )`)

// startProxy runs a proxy's files as they stand, but for the ports of the three addresses, and with their examples.
func startProxy(t *testing.T, name, front, rollcall, app string) {
	program, dir := testenv.Program(t, name), t.TempDir()
	assert.OK(t, os.Chmod(dir, 0o700)) // as mktemp makes it
	files, err := filepath.Glob(filepath.Join(testenv.Checkout(), "deploy", name, "*"))
	assert.OK(t, err)
	for _, file := range files {
		text, err := os.ReadFile(file)
		assert.OK(t, err)
		text = portForm.ReplaceAllFunc(example.ReplaceAll(text, []byte("$1$2")), func(old []byte) []byte {
			_, port, err := net.SplitHostPort(map[string]string{":8080": front, ":4180": rollcall, ":9000": app}[string(old)])
			if err != nil {
				t.Fatalf("%s names the port %s, which is not this test's", file, old)
			}
			return []byte(":" + port)
		})
		assert.OK(t, os.WriteFile(filepath.Join(dir, filepath.Base(file)), text, 0o600))
	}
	cmd := exec.Command(program, proxies[name]...)
	cmd.Dir, cmd.Env = dir, []string{"HOME=" + dir}
	await(t, testenv.Start(t, cmd), "http://"+front+"/", http.StatusUnauthorized)
}
