package ldap_test

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/rollcall/rollcall/directory/ldap"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/test/rigs/slapdtest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestPasswordsTravelOverTLSUnlessTheAppOptsOut(t *testing.T) {
	s := slapdtest.Start(t)
	for _, c := range []struct {
		what       string
		change     func(*ldap.Config)
		handshakes int
	}{
		{"StartTLS", func(*ldap.Config) {}, 2},
		{"ldaps", func(c *ldap.Config) { c.URL = s.TLSURL }, 2},
		{"opt-out", func(c *ldap.Config) { c.TLS, c.InsecureNoTLS = nil, true }, 0},
	} {
		cfg, from := configFor(s), len(s.Output())
		c.change(&cfg)
		if _, err := validate(t.Context(), open(t, cfg), "alice", "alice-secret"); err != nil {
			t.Fatalf("%s: %v", c.what, err)
		}
		testenv.Eventually(t, "the bind in slapd's log", func() bool {
			return strings.Contains(s.Output()[from:], `BIND dn="`+userDN("alice")+`" mech`)
		})
		if got := strings.Count(s.Output()[from:], "TLS established"); got != c.handshakes {
			t.Errorf("%s: %d handshakes, want %d", c.what, got, c.handshakes)
		}
	}
}

func TestFaultsAreOutagesThatNameTheirCause(t *testing.T) {
	s := slapdtest.Start(t)
	wrongName := s.TLS.Clone()
	wrongName.ServerName = "other.example.org"
	for _, c := range []struct {
		cause  string
		change func(*ldap.Config)
	}{
		{"not for ldap://", func(c *ldap.Config) { c.URL = strings.Replace(s.URL, "ldap:", "ldaps:", 1) }},
		{"not for ldaps://", func(c *ldap.Config) { c.URL = strings.Replace(s.TLSURL, "ldaps:", "ldap:", 1) }},
		{"RootCAs of Config.TLS", func(c *ldap.Config) { c.TLS = nil }},
		{"RootCAs of Config.TLS", func(c *ldap.Config) { c.URL, c.TLS = s.TLSURL, nil }},
		{"other.example.org", func(c *ldap.Config) { c.TLS = wrongName }},
		{"bind as BindDN", func(c *ldap.Config) { c.BindPassword = identity.NewPassword("stale-secret") }},
		{"search of UserBaseDN", func(c *ldap.Config) { c.UserBaseDN = "ou=typo,dc=example,dc=org" }},
		{"search of UserBaseDN", func(c *ldap.Config) { c.BindDN, c.BindPassword = "", identity.Password{} }},
	} {
		cfg := configFor(s)
		c.change(&cfg)
		_, err := validate(t.Context(), open(t, cfg), "alice", "alice-secret")
		if !errors.Is(err, identity.ErrUnavailable) || !strings.Contains(err.Error(), c.cause) || strings.Contains(err.Error(), "-secret") {
			t.Errorf("want an outage with %q and no password, got %v", c.cause, err)
		}
	}
}

func TestAHungOrDeadServerIsAnOutageAndNeedsNoRecovery(t *testing.T) {
	s := slapdtest.Start(t)
	auth := open(t, configFor(s))
	s.Pause(t)
	for what, change := range map[string]func(*ldap.Config){
		"StartTLS": func(*ldap.Config) {},
		"ldaps":    func(c *ldap.Config) { c.URL = s.TLSURL },
		"plain":    func(c *ldap.Config) { c.TLS, c.InsecureNoTLS = nil, true },
	} {
		cfg := configFor(s)
		cfg.Timeout = 200 * time.Millisecond
		change(&cfg)
		if _, err := validate(t.Context(), open(t, cfg), "alice", "alice-secret"); !errors.Is(err, identity.ErrUnavailable) {
			t.Errorf("hung, %s: %v", what, err)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	time.AfterFunc(50*time.Millisecond, cancel)
	if _, err := validate(ctx, auth, "alice", "alice-secret"); !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled: %v", err)
	}

	s.Kill()
	if _, err := validate(t.Context(), auth, "alice", "alice-secret"); !errors.Is(err, identity.ErrUnavailable) {
		t.Errorf("dead: %v", err)
	}
	s.Restart(t)
	if _, err := validate(t.Context(), auth, "alice", "alice-secret"); err != nil {
		t.Errorf("restarted: %v", err)
	}
}

// answerOnce is a server that answers the first request with reply and then
// falls silent. Its function returns all that the client sent after that.
func answerOnce(t *testing.T, reply string) (url string, later func() string) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	sent := make(chan []byte, 1)
	go func() {
		defer close(sent)
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		defer func() { _ = conn.Close() }()
		_, _ = conn.Read(make([]byte, 1024))
		_, _ = io.WriteString(conn, reply)
		rest, _ := io.ReadAll(conn)
		sent <- rest
	}()
	return "ldap://" + listener.Addr().String(), func() string {
		_ = listener.Close()
		return string(<-sent)
	}
}

func TestAFailedStartTLSNeverFallsBackToPlainText(t *testing.T) {
	for what, reply := range map[string]string{
		"refused":           "\x30\x0c\x02\x01\x01\x78\x07\x0a\x01\x02\x04\x00\x04\x00",
		"stalled handshake": "\x30\x0c\x02\x01\x01\x78\x07\x0a\x01\x00\x04\x00\x04\x00",
		"truncated reply":   "\x30\x03\x02\x01\x01",
		"not LDAP":          "HTTP/1.1 400 Bad Request\r\n\r\n",
	} {
		url, later := answerOnce(t, reply)
		auth := open(t, ldap.Config{
			URL: url, Timeout: 300 * time.Millisecond, UserBaseDN: "dc=org",
			BindDN: "cn=searcher", BindPassword: identity.NewPassword("searcher-secret"),
		})
		if _, err := validate(t.Context(), auth, "alice", "alice-secret"); !errors.Is(err, identity.ErrUnavailable) {
			t.Errorf("%s: %v", what, err)
		}
		if strings.Contains(later(), "-secret") {
			t.Errorf("%s: a password went out in the clear", what)
		}
	}
}
