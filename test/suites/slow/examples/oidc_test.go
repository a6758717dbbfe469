//go:build unix

package examples

import (
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"

	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// cluster is a provider and two instances of the app.
type cluster struct {
	*localProvider
	t    *testing.T
	a, b string
}

// startApp returns the address of an instance.
func (c *cluster) startApp(flags ...string) (string, *testenv.Process) {
	c.t.Helper()
	flags = append(flags, "--issuer", c.url, "--client-id", clientID, "--listen", "127.0.0.1:0", "--block", "mallory")
	process := start(c.t, command(c.t, "oidc", flags...), "Open ")
	return printedAddress.FindString(process.Output()), process
}

func startCluster(t *testing.T, redisURL string) *cluster {
	c := &cluster{localProvider: startProvider(t), t: t}
	c.a, _ = c.startApp("--redis", redisURL)
	c.b, _ = c.startApp("--redis", redisURL)
	return c
}

func onMiniredis(t *testing.T) (*cluster, *miniredis.Miniredis) {
	server := miniredis.RunT(t)
	return startCluster(t, "redis://"+server.Addr()), server
}

func onBoth(t *testing.T, test func(*testing.T, *cluster)) {
	t.Run("miniredis", func(t *testing.T) {
		c, _ := onMiniredis(t)
		test(t, c)
	})
	t.Run("redis", func(t *testing.T) { test(t, startCluster(t, redistest.Start(t).URL())) })
}

// begin returns the callback of a login that b starts on the first instance.
func (c *cluster) begin(b *webtest.Browser, query string, user claims) string {
	c.t.Helper()
	return c.authorize(c.t, b.Get(c.a+"/login"+query).Header.Get("Location"), user)
}

func (c *cluster) logIn(user claims) *webtest.Browser {
	c.t.Helper()
	b := webtest.NewBrowser(c.t).NoRedirects()
	if status := b.Get(c.a + c.begin(b, "", user)).Status; status != http.StatusSeeOther {
		c.t.Fatalf("the callback gave %d", status)
	}
	return b
}

// sendLogout posts to the instance on which nobody has logged in.
func (c *cluster) sendLogout(token string, want int) {
	c.t.Helper()
	webtest.NewBrowser(c.t).Post(c.b+"/backchannel-logout", url.Values{"logout_token": {token}}).Want(want, "")
}

func (c *cluster) wantLoggedIn(want bool, browsers ...*webtest.Browser) {
	c.t.Helper()
	for i, b := range browsers {
		if status := b.Get(c.a + "/account").Status; (status == http.StatusOK) != want {
			c.t.Errorf("browser %d gets %d; want logged in: %v", i, status, want)
		}
	}
}

func TestALoginStartsOnOneInstanceAndFinishesOnTheOther(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, c *cluster) {
		for query, want := range map[string]string{"?next=/account": "/account", "?next=//elsewhere.example": "/"} {
			b := webtest.NewBrowser(t).NoRedirects()
			if location := b.Get(c.b + c.begin(b, query, claims{"sub": "<alice>"})).Header.Get("Location"); location != want {
				t.Errorf("%s returns to %q, want %q", query, location, want)
			}
			if body := b.Get(c.a + "/account").Body; !strings.Contains(body, "Signed in as &lt;alice&gt;, with the roles [users]") {
				t.Errorf("the page is %s", body)
			}
		}
	})
}

func TestBackChannelLogoutBySidReachesTheOtherInstance(t *testing.T) {
	t.Parallel()
	onBoth(t, func(t *testing.T, c *cluster) {
		laptop, phone := c.logIn(claims{"sub": "alice", "sid": "1"}), c.logIn(claims{"sub": "alice", "sid": "2"})
		c.sendLogout(c.logoutToken(claims{"sid": "1", "sub": "bob"}), http.StatusOK)
		c.wantLoggedIn(true, laptop, phone)

		for range 2 {
			c.sendLogout(c.logoutToken(claims{"sid": "1"}), http.StatusOK)
			c.wantLoggedIn(false, laptop)
			c.wantLoggedIn(true, phone)
		}
		if body := laptop.Get(c.a).Body; !strings.Contains(body, "You were signed out: revoked") {
			t.Errorf("the page is %s", body)
		}
		laptop.Get(c.a + c.begin(laptop, "", claims{"sub": "alice", "sid": "1"}))
		c.wantLoggedIn(true, laptop)
	})
}

func TestBackChannelLogoutBySubReachesTheOtherInstance(t *testing.T) {
	t.Parallel()
	onBoth(t, func(_ *testing.T, c *cluster) {
		laptop, phone, bob := c.logIn(claims{"sub": "alice", "sid": "1"}), c.logIn(claims{"sub": "alice"}), c.logIn(claims{"sub": "bob"})
		c.sendLogout(c.logoutToken(claims{"sub": "alice"}), http.StatusOK)
		c.wantLoggedIn(false, laptop, phone)
		c.wantLoggedIn(true, bob)
	})
}

func TestARepeatedLogoutSparesANewerLogin(t *testing.T) {
	t.Parallel()
	c, _ := onMiniredis(t)
	old := c.logoutToken(claims{"sub": "alice", "iat": time.Now().Add(-time.Minute).Unix()})
	b := c.logIn(claims{"sub": "alice"})
	c.sendLogout(old, http.StatusOK)
	c.wantLoggedIn(true, b)
}

func TestAnUnsoundLogoutTokenEndsNothing(t *testing.T) {
	t.Parallel()
	c, _ := onMiniredis(t)
	b := c.logIn(claims{"sub": "alice"})
	for name, token := range map[string]string{
		"empty":          "",
		"another key":    c.sign(newKey(), logoutClaims, claims{"sub": "alice"}),
		"another client": c.logoutToken(claims{"sub": "alice", "aud": "other"}),
		"another issuer": c.logoutToken(claims{"sub": "alice", "iss": "https://other.example"}),
		"expired":        c.logoutToken(claims{"sub": "alice", "exp": 1}),
		"no event":       c.logoutToken(claims{"sub": "alice", "events": nil}),
		"no iat":         c.logoutToken(claims{"sub": "alice", "iat": nil}),
		"a nonce":        c.logoutToken(claims{"sub": "alice", "nonce": "n"}),
		"nobody":         c.logoutToken(nil),
	} {
		t.Log(name)
		c.sendLogout(token, http.StatusBadRequest)
		c.wantLoggedIn(true, b)
	}
}

func TestALogoutThatRedisMissedIsNotAcknowledged(t *testing.T) {
	t.Parallel()
	c, server := onMiniredis(t)
	server.SetError("ERR unavailable")
	c.sendLogout(c.logoutToken(claims{"sub": "alice"}), http.StatusServiceUnavailable)
	c.sendLogout(c.logoutToken(claims{"sid": "1"}), http.StatusServiceUnavailable)
}

func TestAnUnsoundCallbackLogsNobodyIn(t *testing.T) {
	t.Parallel()
	c, _ := onMiniredis(t)
	alice := claims{"sub": "alice"}
	for name, test := range map[string]struct {
		callback func(*webtest.Browser) string
		want     int
	}{
		"no login begun": {func(*webtest.Browser) string { return c.begin(webtest.NewBrowser(t).NoRedirects(), "", alice) }, 400},
		"another browser's": {func(b *webtest.Browser) string {
			c.begin(b, "", alice)
			return c.begin(webtest.NewBrowser(t).NoRedirects(), "", alice)
		}, 400},
		"unknown code":  {func(b *webtest.Browser) string { return strings.Replace(c.begin(b, "", alice), "code=", "code=x", 1) }, 403},
		"declined":      {func(b *webtest.Browser) string { return strings.Replace(c.begin(b, "", alice), "code=", "error=", 1) }, 403},
		"another nonce": {func(b *webtest.Browser) string { return c.begin(b, "", claims{"sub": "alice", "nonce": "n"}) }, 403},
		"other client":  {func(b *webtest.Browser) string { return c.begin(b, "", claims{"sub": "alice", "aud": "other"}) }, 403},
		"blocked user":  {func(b *webtest.Browser) string { return c.begin(b, "", claims{"sub": "mallory"}) }, 403},
	} {
		b := webtest.NewBrowser(t).NoRedirects()
		callback := test.callback(b)
		if status := b.Get(c.b + callback).Status; status != test.want {
			t.Errorf("%s: status %d, want %d", name, status, test.want)
		}
		if status := b.Get(c.b + callback).Status; status != http.StatusBadRequest {
			t.Errorf("%s, again: status %d, want 400", name, status)
		}
		c.wantLoggedIn(false, b)
	}
}

func TestTheCommandLogsInAndStopsOnInterrupt(t *testing.T) {
	t.Parallel()
	c := &cluster{localProvider: startProvider(t), t: t}
	var process *testenv.Process
	c.a, process = c.startApp()
	c.wantLoggedIn(true, c.logIn(claims{"sub": "alice"}))
	process.Signal(t, os.Interrupt)
	if err := process.Wait(); err != nil {
		t.Errorf("%v: %s", err, process.Output())
	}
}

func TestABadRedisURLIsNotQuoted(t *testing.T) {
	t.Parallel()
	for _, address := range []string{"redis://:hunter2%zz@localhost", "redis://:1/hunter2@localhost", "http://:hunter2@localhost", "redis://localhost?password=a&hunter2=1"} {
		said := refusal(t, command(t, "oidc", "--issuer", "http://127.0.0.1", "--client-id", clientID, "--redis", address))
		if !strings.Contains(said, "invalid Redis URL") || strings.Contains(said, "hunter2") {
			t.Errorf("%s: %s", address, said)
		}
	}
}
