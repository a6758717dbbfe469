//go:build unix

package examples

import (
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"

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

func startCluster(t *testing.T) *cluster {
	c, redisURL := &cluster{localProvider: startProvider(t), t: t}, redistest.Start(t).URL()
	c.a, _ = c.startApp("--redis", redisURL)
	c.b, _ = c.startApp("--redis", redisURL)
	return c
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
func (c *cluster) sendLogout(token string) {
	c.t.Helper()
	webtest.NewBrowser(c.t).Post(c.b+"/backchannel-logout", url.Values{"logout_token": {token}}).Want(http.StatusOK, "")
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
	c := startCluster(t)
	for query, want := range map[string]string{"?next=/account": "/account", "?next=//elsewhere.example": "/"} {
		b := webtest.NewBrowser(t).NoRedirects()
		if location := b.Get(c.b + c.begin(b, query, claims{"sub": "<alice>"})).Header.Get("Location"); location != want {
			t.Errorf("%s returns to %q, want %q", query, location, want)
		}
		if body := b.Get(c.a + "/account").Body; !strings.Contains(body, "Signed in as &lt;alice&gt;, with the roles [users]") {
			t.Errorf("the page is %s", body)
		}
	}
}

func TestBackChannelLogoutBySidReachesTheOtherInstance(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	laptop, phone := c.logIn(claims{"sub": "alice", "sid": "1"}), c.logIn(claims{"sub": "alice", "sid": "2"})
	c.sendLogout(c.logoutToken(claims{"sid": "1", "sub": "bob"}))
	c.wantLoggedIn(true, laptop, phone)

	for range 2 {
		c.sendLogout(c.logoutToken(claims{"sid": "1"}))
		c.wantLoggedIn(false, laptop)
		c.wantLoggedIn(true, phone)
	}
	if body := laptop.Get(c.a).Body; !strings.Contains(body, "You were signed out: revoked") {
		t.Errorf("the page is %s", body)
	}
	laptop.Get(c.a + c.begin(laptop, "", claims{"sub": "alice", "sid": "1"}))
	c.wantLoggedIn(true, laptop)
}

func TestBackChannelLogoutBySubReachesTheOtherInstance(t *testing.T) {
	t.Parallel()
	c := startCluster(t)
	laptop, phone, bob := c.logIn(claims{"sub": "alice", "sid": "1"}), c.logIn(claims{"sub": "alice"}), c.logIn(claims{"sub": "bob"})
	c.sendLogout(c.logoutToken(claims{"sub": "alice"}))
	c.wantLoggedIn(false, laptop, phone)
	c.wantLoggedIn(true, bob)
}

func TestABlockedUserIsRefusedThoughTheProviderVouches(t *testing.T) {
	t.Parallel()
	c, b := startCluster(t), webtest.NewBrowser(t).NoRedirects()
	b.Get(c.b+c.begin(b, "", claims{"sub": "mallory"})).Want(http.StatusForbidden, "")
	c.wantLoggedIn(false, b)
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
