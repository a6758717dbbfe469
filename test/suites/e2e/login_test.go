package e2e

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/recordtest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/slapdtest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const password = "admin-secret"

func TestLoginOnOneProcessIsLoggedOutOnAnotherAfterACrash(t *testing.T) {
	// The append-only file shows all that was ever written, uncompressed.
	store := redistest.Start(t, "--rdbcompression", "no", "--appendonly", "yes", "--appendfsync", "always")
	directory := slapdtest.Start(t)
	first, second := startInstance(t, "first", store, directory), startInstance(t, "second", store, directory)
	reg, err := registry.New(store.NewClient(t), registry.Config{OpTimeout: testenv.Patience})
	if err != nil {
		t.Fatal(err)
	}

	first.login(t, "admin", "wrong-secret", http.StatusUnauthorized)
	token := registry.Token(first.login(t, "admin", password, http.StatusOK))
	stopUsing := keepUsing(t, reg, token)
	conversation, err := reg.Conversations.Get(t.Context(), token)
	if err != nil {
		t.Fatal(err)
	}
	issued := first.await(t, `issued (first-\w+)\n`)

	// Another spelling is the same user, and the refused login is undone.
	second.login(t, "ADMIN", password, http.StatusConflict)
	second.await(t, "revoked "+second.await(t, `issued (second-\w+)\n`))

	dump := dumpRedis(t, store)
	if !strings.Contains(dump, "/platform/users") || !strings.Contains(dump, "upstream") {
		t.Fatal("the dump does not show the conversation, so it proves nothing")
	}

	first.Kill()
	if strings.Contains(first.Output()+second.Output(), "revoked "+issued) {
		t.Fatal("logged out while still in use")
	}
	stopUsing()

	if got := second.await(t, "ended "+regexp.QuoteMeta(string(conversation.ID))+` (.*)\n`); got != "idle <nil>" {
		t.Errorf("the conversation ended with %q", got)
	}
	if got := second.await(t, "revoked "+issued+` (.*)\n`); got != "Admin [{user Admin} {role admin} {role users}]" {
		t.Errorf("logout saw %q", got)
	}
	if _, err := reg.Conversations.Get(t.Context(), token); !errors.Is(err, registry.ErrNotFound) {
		t.Errorf("the old token: %v", err)
	}
	second.login(t, "admin", password, http.StatusOK)
	if n := strings.Count(second.Output(), "revoked "+issued); n != 1 {
		t.Errorf("%d logouts, want 1", n)
	}

	_, secret, _ := strings.Cut(string(token), ".")
	raw, err := base64.RawURLEncoding.DecodeString(secret)
	if err != nil || len(raw) != 32 {
		t.Fatalf("the token's secret has %d bytes: %v", len(raw), err)
	}
	for place, text := range map[string]string{"Redis": dump, "the logs": first.Output() + second.Output()} {
		for what, s := range map[string]string{
			"the password": password, "the wrong password": "wrong-secret", "the bind password": slapdtest.BindPassword,
			"the token's start": secret[:16], "the token's end": secret[len(secret)-16:], "the token's bytes": string(raw),
		} {
			if strings.Contains(text, s) {
				t.Errorf("%s is in %s", what, place)
			}
		}
	}
}

type instance struct {
	*testenv.Process
	addr string
}

func startInstance(t *testing.T, name string, store *redistest.Server, directory *slapdtest.Server) instance {
	t.Helper()
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	addr := fmt.Sprint("127.0.0.1:", testenv.FreePort(t))
	cmd := exec.Command(self)
	cmd.Env = append(os.Environ(), "GORACE=halt_on_error=1", "INSTANCE="+name, "INSTANCE_ADDR="+addr,
		"REDIS_ADDR="+store.Addr(), "LDAP_URL="+directory.URL, "LDAP_CA="+directory.CAFile)
	in := instance{testenv.Start(t, cmd), addr}
	t.Cleanup(func() { t.Logf("%s printed:\n%s", name, in.Output()) })
	testenv.Eventually(t, name+" to listen", func() bool {
		if in.Exited() {
			t.Fatalf("%s exited", name)
		}
		conn, err := net.Dial("tcp", addr)
		return err == nil && conn.Close() == nil
	})
	return in
}

func (in instance) login(t *testing.T, name, password string, wantStatus int) (body string) {
	t.Helper()
	response, err := http.PostForm("http://"+in.addr, url.Values{"name": {name}, "password": {password}})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = response.Body.Close() }()
	data, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != wantStatus {
		t.Fatalf("login of %s: %s, want %d: %s %v", name, response.Status, wantStatus, data, err)
	}
	return string(data)
}

// await waits for the instance to print pattern, and returns its last group.
func (in instance) await(t *testing.T, pattern string) string {
	t.Helper()
	re := regexp.MustCompile(pattern)
	var match []string
	testenv.Eventually(t, "an instance to print "+pattern, func() bool {
		match = re.FindStringSubmatch(in.Output())
		return match != nil
	})
	return match[len(match)-1]
}

// keepUsing holds off the idle timeout, as an active user would.
func keepUsing(t *testing.T, reg *registry.Registry, token registry.Token) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	wg.Go(func() {
		for range time.Tick(50 * time.Millisecond) {
			if _, err := reg.Conversations.Get(ctx, token); ctx.Err() != nil {
				return
			} else if err != nil {
				t.Errorf("while in use: %v", err)
				return
			}
		}
	})
	stop = func() { cancel(); wg.Wait() }
	t.Cleanup(stop)
	return stop
}

// dumpRedis returns a fresh snapshot and the append-only files, as one text.
func dumpRedis(t *testing.T, store *redistest.Server) string {
	t.Helper()
	if err := store.Admin().Save(t.Context()).Err(); err != nil {
		t.Fatal(err)
	}
	var dump strings.Builder
	for _, key := range store.Admin().Keys(t.Context(), "*").Val() {
		fmt.Fprintln(&dump, recordtest.WholeValues(store.Admin().HGetAll(t.Context(), key).Val()))
	}
	for _, pattern := range []string{"*.rdb", "*.aof", "*/*.aof"} {
		paths, _ := filepath.Glob(filepath.Join(store.Dir(), pattern))
		for _, path := range paths {
			data, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			dump.Write(data)
		}
	}
	return dump.String()
}
