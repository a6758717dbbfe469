//go:build unix

package serve

import (
	"bufio"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// inFile returns the groups of every match in a file of the clone, and ends the test if there is none.
func inFile(t *testing.T, name, pattern string) (groups [][]string) {
	t.Helper()
	text := assert.Must(os.ReadFile(filepath.Join(testenv.Checkout(), name)))
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(string(text), -1) {
		groups = append(groups, match[1:])
	}
	if groups == nil {
		t.Fatalf("%s has nothing like %s", name, pattern)
	}
	return groups
}

func inDeployment(t *testing.T, pattern string) [][]string {
	t.Helper()
	return inFile(t, "deploy/kubernetes/deployment.yaml", pattern)
}

// podSecrets returns the entries of the Secret that docs/deploy.md makes, and one for callers.
func podSecrets(redis *redistest.Server, callerSecret string) map[string]string {
	signingKey := assert.Must(x509.MarshalPKCS8PrivateKey(assert.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))))
	return map[string]string{
		"redis":        redis.URL(),
		"keys":         "k1:" + base64.StdEncoding.EncodeToString([]byte((rand.Text() + rand.Text())[:32])),
		"managers":     "admin:" + rand.Text() + rand.Text(),
		"signing-keys": string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: signingKey})),
		"callers":      "orders:" + callerSecret,
	}
}

// startPod runs serve as the Deployment does, but with its volumes in a directory and its ports
// on loopback. It returns the address of each port by the port's name.
func startPod(t *testing.T, secrets map[string]string) (*testenv.Process, map[string]string) {
	root := t.TempDir()
	mount := func(volume, name, text string) {
		dir := root + inDeployment(t, `name: `+volume+`\s+mountPath: (\S+)`)[0][0]
		assert.OK(t, os.MkdirAll(dir, 0o700), os.WriteFile(filepath.Join(dir, name), []byte(text), 0o400))
	}
	for name, text := range secrets {
		mount("secrets", name, text+"\n")
	}
	name := inFile(t, "deploy/kubernetes/kustomization.yaml", `files:\s+- (\S+)`)[0][0]
	settings := string(assert.Must(os.ReadFile(filepath.Join(testenv.Checkout(), "deploy/kubernetes", name))))
	mount("config", name, strings.Replace(settings, "# callers-file: ", "callers-file: "+root, 1))

	moved := func(value string) string {
		if filepath.IsAbs(value) {
			return root + value
		}
		return value
	}
	cmd := exec.Command(filepath.Join(binaries, "rollcall"))
	for arg := range strings.SplitSeq(inDeployment(t, `args: \[(.*)\]`)[0][0], ", ") {
		cmd.Args = append(cmd.Args, moved(arg))
	}
	cmd.Env = []string{"GORACE=halt_on_error=1 atexit_sleep_ms=0"}
	for _, variable := range inDeployment(t, `name: (\w+)\s+value: (\S+)`) {
		cmd.Env = append(cmd.Env, variable[0]+"="+moved(variable[1]))
	}
	addresses := map[string]string{}
	for _, port := range inDeployment(t, `name: (\w+)\s+containerPort: (\d+)`) {
		addresses[port[0]] = testenv.FreeAddress(t)
		cmd.Env = append(cmd.Env, inFile(t, "Dockerfile", `(\w+)=0\.0\.0\.0:`+port[1]+`\b`)[0][0]+"="+addresses[port[0]])
	}
	assert.OK(t, build())
	return testenv.Start(t, cmd), addresses
}

func probeURL(t *testing.T, kind string, addresses map[string]string) string {
	t.Helper()
	probe := inDeployment(t, kind+`Probe:\s+httpGet: \{path: (\S+), port: (\w+)\}`)[0]
	if addresses[probe[1]] == "" {
		t.Fatalf("the %s probe asks at the port %q, which the container lacks", kind, probe[1])
	}
	return "http://" + addresses[probe[1]] + probe[0]
}

func TestKubernetesProbesOutlastRedis(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	pod, addresses := startPod(t, podSecrets(redis, rand.Text()+rand.Text()))
	await(t, pod, probeURL(t, "startup", addresses), http.StatusOK)
	probe := func(when string) {
		for _, kind := range []string{"startup", "readiness", "liveness"} {
			assert.Equal(t, "the "+kind+" probe "+when, webtest.Send(t, http.MethodGet, probeURL(t, kind, addresses), "").Status, http.StatusOK)
		}
	}
	probe("with Redis")

	redis.Kill()
	await(t, pod, "http://"+addresses["private"]+"/readyz", http.StatusServiceUnavailable)
	probe("without Redis")
	public := webtest.Send(t, http.MethodGet, "http://"+addresses["public"]+"/auth?login=none", "",
		"X-Forwarded-Uri", "/", "X-Forwarded-Method", "GET", "X-Forwarded-Host", "app.example.com")
	assert.Equal(t, "a public route without Redis", public.Status, http.StatusOK)
}

func TestKubernetesDrainFinishesARequest(t *testing.T) {
	t.Parallel()
	seconds := func(pattern string) time.Duration {
		return assert.Must(time.ParseDuration(inDeployment(t, pattern)[0][0] + "s"))
	}
	afterSignal := seconds(`terminationGracePeriodSeconds: (\d+)`) - seconds(`preStop:\s+sleep:\s+seconds: (\d+)`)
	if limit := inFile(t, "docs/limits.md", `\| shutdown \| (\d+) s`)[0][0] + "s"; afterSignal <= assert.Must(time.ParseDuration(limit)) {
		t.Fatalf("the grace period leaves %v after SIGTERM, and serve may take %s", afterSignal, limit)
	}

	redis, secret := redistest.Start(t), rand.Text()+rand.Text()
	token, _, err := newRegistry(t, redis, "").Conversations.Create(t.Context(), identity.Identity{UserID: "alice"})
	assert.OK(t, err)
	pod, addresses := startPod(t, podSecrets(redis, secret))
	await(t, pod, probeURL(t, "readiness", addresses), http.StatusOK)

	// "100 Continue" shows that the handler has begun. The body stays back until the ports have closed.
	conn, err := net.Dial("tcp", addresses["private"])
	assert.OK(t, err)
	defer conn.Close()
	assert.OK(t, conn.SetDeadline(time.Now().Add(testenv.Patience)))
	replies := bufio.NewReader(conn)
	send := func(text string) (status int, body string) {
		assert.OK(t, assert.ErrorOf(io.WriteString(conn, text)))
		reply, err := http.ReadResponse(replies, nil)
		assert.OK(t, err)
		defer reply.Body.Close()
		return reply.StatusCode, string(assert.Must(io.ReadAll(reply.Body)))
	}
	form := "client_id=orders&client_secret=" + secret + "&token=" + string(token)
	status, _ := send(fmt.Sprintf("POST /introspect HTTP/1.1\r\nHost: rollcall-private\r\nExpect: 100-continue\r\n"+
		"Content-Type: application/x-www-form-urlencoded\r\nContent-Length: %d\r\n\r\n", len(form)))
	assert.Equal(t, "status before the body", status, http.StatusContinue)

	signalled := time.Now()
	pod.Signal(t, syscall.SIGTERM)
	pod.Await(t, "both ports to close", func() bool {
		return !testenv.Listens(addresses["public"]) && !testenv.Listens(addresses["private"])
	})
	if status, body := send(form); status != http.StatusOK || !strings.Contains(body, `"sub":"alice"`) {
		t.Errorf("the request under way got %d %s", status, body)
	}
	testenv.Eventually(t, "serve to exit", pod.Exited)
	assert.OK(t, pod.Wait())
	if took := time.Since(signalled); took > afterSignal {
		t.Errorf("serve took %v to stop, and Kubernetes kills it after %v", took, afterSignal)
	}
}
