package main

import (
	"io"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/internal/rigs/redistest"
	"github.com/rollcall/rollcall/internal/rigs/testenv"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
)

func TestMain(m *testing.M) {
	if os.Getenv("OIDC_TEST_MAIN") != "" {
		main()
		return
	}
	os.Exit(m.Run())
}

// cluster is a provider and two instances of the app.
type cluster struct {
	*localProvider
	t    *testing.T
	a, b string
}

func startCluster(t *testing.T, newRegistry func() *registry.Registry) *cluster {
	c := &cluster{localProvider: startProvider(t), t: t}
	for _, address := range []*string{&c.a, &c.b} {
		server := httptest.NewUnstartedServer(nil)
		*address = "http://" + server.Listener.Addr().String()
		s := settings{issuer: c.url, clientID: clientID, clientSecret: clientSecret, url: *address, accounts: accounts{[]string{"mallory"}}}
		a, err := newApp(t.Context(), newRegistry(), s, new(testenv.Log).Logger())
		if err != nil {
			t.Fatal(err)
		}
		server.Config.Handler = a.routes()
		server.Start()
		t.Cleanup(server.Close)
	}
	return c
}

func onMiniredis(t *testing.T) (*cluster, *registrytest.Server) {
	_, server := registrytest.New(t, registry.Config{})
	return startCluster(t, func() *registry.Registry { return server.NewRegistry(t, registry.Config{}) }), server
}

func onBoth(t *testing.T, test func(*testing.T, *cluster)) {
	t.Run("miniredis", func(t *testing.T) {
		c, _ := onMiniredis(t)
		test(t, c)
	})
	t.Run("redis", func(t *testing.T) {
		server := redistest.Start(t)
		test(t, startCluster(t, func() *registry.Registry {
			reg, err := registry.New(server.NewClient(t), registry.Config{OpTimeout: testenv.Patience})
			if err != nil {
				t.Fatal(err)
			}
			return reg
		}))
	})
}

type browser struct {
	t      *testing.T
	client *http.Client
}

func newBrowser(t *testing.T) browser {
	jar, _ := cookiejar.New(nil)
	return browser{t, &http.Client{Jar: jar, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}}
}

func (b browser) get(address string) (status int, location, body string) {
	b.t.Helper()
	resp, err := b.client.Get(address)
	if err != nil {
		b.t.Fatal(err)
	}
	defer resp.Body.Close()
	text, _ := io.ReadAll(resp.Body)
	return resp.StatusCode, resp.Header.Get("Location"), string(text)
}

// begin returns the callback of a login that b starts on the first instance.
func (c *cluster) begin(b browser, query string, user claims) string {
	c.t.Helper()
	_, location, _ := b.get(c.a + "/login" + query)
	return c.authorize(c.t, location, user)
}

func (c *cluster) logIn(user claims) browser {
	c.t.Helper()
	b := newBrowser(c.t)
	if status, _, _ := b.get(c.a + c.begin(b, "", user)); status != http.StatusSeeOther {
		c.t.Fatalf("the callback gave %d", status)
	}
	return b
}

// sendLogout posts to the instance on which nobody has logged in.
func (c *cluster) sendLogout(token string, want int) {
	c.t.Helper()
	resp, err := http.PostForm(c.b+"/backchannel-logout", url.Values{"logout_token": {token}})
	if err != nil {
		c.t.Fatal(err)
	}
	resp.Body.Close()
	if resp.StatusCode != want {
		c.t.Errorf("the logout gave %d, want %d", resp.StatusCode, want)
	}
}

func (c *cluster) wantLoggedIn(want bool, browsers ...browser) {
	c.t.Helper()
	for i, b := range browsers {
		if status, _, _ := b.get(c.a + "/account"); (status == http.StatusOK) != want {
			c.t.Errorf("browser %d gets %d; want logged in: %v", i, status, want)
		}
	}
}

func TestALoginStartsOnOneInstanceAndFinishesOnTheOther(t *testing.T) {
	onBoth(t, func(t *testing.T, c *cluster) {
		for query, want := range map[string]string{"?next=/account": "/account", "?next=//elsewhere.example": "/"} {
			b := newBrowser(t)
			if _, location, _ := b.get(c.b + c.begin(b, query, claims{"sub": "<alice>"})); location != want {
				t.Errorf("%s returns to %q, want %q", query, location, want)
			}
			if _, _, body := b.get(c.a + "/account"); !strings.Contains(body, "Signed in as &lt;alice&gt;, with the roles [users]") {
				t.Errorf("the page is %s", body)
			}
		}
	})
}

func TestBackChannelLogoutBySidReachesTheOtherInstance(t *testing.T) {
	onBoth(t, func(t *testing.T, c *cluster) {
		laptop, phone := c.logIn(claims{"sub": "alice", "sid": "1"}), c.logIn(claims{"sub": "alice", "sid": "2"})
		c.sendLogout(c.logoutToken(claims{"sid": "1", "sub": "bob"}), http.StatusOK)
		c.wantLoggedIn(true, laptop, phone)

		for range 2 {
			c.sendLogout(c.logoutToken(claims{"sid": "1"}), http.StatusOK)
			c.wantLoggedIn(false, laptop)
			c.wantLoggedIn(true, phone)
		}
		if _, _, body := laptop.get(c.a); !strings.Contains(body, "You were signed out: revoked") {
			t.Errorf("the page is %s", body)
		}
		laptop.get(c.a + c.begin(laptop, "", claims{"sub": "alice", "sid": "1"}))
		c.wantLoggedIn(true, laptop)
	})
}

func TestBackChannelLogoutBySubReachesTheOtherInstance(t *testing.T) {
	onBoth(t, func(_ *testing.T, c *cluster) {
		laptop, phone, bob := c.logIn(claims{"sub": "alice", "sid": "1"}), c.logIn(claims{"sub": "alice"}), c.logIn(claims{"sub": "bob"})
		c.sendLogout(c.logoutToken(claims{"sub": "alice"}), http.StatusOK)
		c.wantLoggedIn(false, laptop, phone)
		c.wantLoggedIn(true, bob)
	})
}

func TestARepeatedLogoutSparesANewerLogin(t *testing.T) {
	c, _ := onMiniredis(t)
	old := c.logoutToken(claims{"sub": "alice", "iat": time.Now().Add(-time.Minute).Unix()})
	b := c.logIn(claims{"sub": "alice"})
	c.sendLogout(old, http.StatusOK)
	c.wantLoggedIn(true, b)
}

func TestAnUnsoundLogoutTokenEndsNothing(t *testing.T) {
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
	c, server := onMiniredis(t)
	server.SetUnavailable(true)
	c.sendLogout(c.logoutToken(claims{"sub": "alice"}), http.StatusServiceUnavailable)
	c.sendLogout(c.logoutToken(claims{"sid": "1"}), http.StatusServiceUnavailable)
}

func TestAnUnsoundCallbackLogsNobodyIn(t *testing.T) {
	c, _ := onMiniredis(t)
	alice := claims{"sub": "alice"}
	for name, test := range map[string]struct {
		callback func(browser) string
		want     int
	}{
		"no login begun": {func(browser) string { return c.begin(newBrowser(t), "", alice) }, 400},
		"another browser's": {func(b browser) string {
			c.begin(b, "", alice)
			return c.begin(newBrowser(t), "", alice)
		}, 400},
		"unknown code":  {func(b browser) string { return strings.Replace(c.begin(b, "", alice), "code=", "code=x", 1) }, 403},
		"declined":      {func(b browser) string { return strings.Replace(c.begin(b, "", alice), "code=", "error=", 1) }, 403},
		"another nonce": {func(b browser) string { return c.begin(b, "", claims{"sub": "alice", "nonce": "n"}) }, 403},
		"other client":  {func(b browser) string { return c.begin(b, "", claims{"sub": "alice", "aud": "other"}) }, 403},
		"blocked user":  {func(b browser) string { return c.begin(b, "", claims{"sub": "mallory"}) }, 403},
	} {
		b := newBrowser(t)
		callback := test.callback(b)
		if status, _, _ := b.get(c.b + callback); status != test.want {
			t.Errorf("%s: status %d, want %d", name, status, test.want)
		}
		if status, _, _ := b.get(c.b + callback); status != http.StatusBadRequest {
			t.Errorf("%s, again: status %d, want 400", name, status)
		}
		c.wantLoggedIn(false, b)
	}
}

func TestTheCommandLogsInAndStopsOnInterrupt(t *testing.T) {
	c := &cluster{localProvider: startProvider(t), t: t}
	cmd := exec.Command(os.Args[0], "--issuer", c.url, "--client-id", clientID, "--listen", "127.0.0.1:0")
	cmd.Env = append(os.Environ(), "OIDC_TEST_MAIN=1", "OIDC_CLIENT_SECRET="+clientSecret)
	process := testenv.Start(t, cmd)
	testenv.Eventually(t, "the address", func() (complete bool) {
		_, rest, _ := strings.Cut(process.Output(), "Open ")
		c.a, _, complete = strings.Cut(rest, "\n")
		return complete
	})
	c.wantLoggedIn(true, c.logIn(claims{"sub": "alice"}))
	process.Signal(t, os.Interrupt)
	if err := process.Wait(); err != nil {
		t.Errorf("%v: %s", err, process.Output())
	}
}
