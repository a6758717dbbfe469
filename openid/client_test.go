package openid_test

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// overTLS returns a signer with TLS, a sound Config for it, and a function that calls New.
func overTLS(t *testing.T) (*signer, openid.Config, func(openid.Config) (*openid.Client, error)) {
	s, server := startSigner(t, (*httptest.Server).StartTLS)
	reg, _ := registrytest.New(t, registry.Config{Logger: new(testenv.Log).Logger()})
	sessions, err := httpsession.New(reg, httpsession.Config{})
	assert.OK(t, err)
	return s, openid.Config{Issuer: s.url, ClientID: clientID, RedirectURL: "https://app.example/callback", HTTPClient: server.Client()},
		func(cfg openid.Config) (*openid.Client, error) { return openid.New(reg, sessions, cfg) }
}

func TestNewNamesABadSetting(t *testing.T) {
	s, sound, newClient := overTLS(t)
	for want, change := range map[string]func(*openid.Config){
		"Issuer is required":         func(c *openid.Config) { c.Issuer = "" },
		"Issuer must be a URL":       func(c *openid.Config) { c.Issuer = "id.example" },
		"Issuer may have no query":   func(c *openid.Config) { c.Issuer += "?a" },
		"Issuer may have no user":    func(c *openid.Config) { c.Issuer = "http://a:hunter2@id.example" },
		"InsecureHTTP is not set":    func(c *openid.Config) { c.Issuer = "http://id.example" },
		"your tenant's ID":           func(c *openid.Config) { c.Issuer += "/{tenantid}/v2.0" },
		"named in there":             func(c *openid.Config) { c.Issuer += discoveryPath },
		"ClientID":                   func(c *openid.Config) { c.ClientID = "" },
		"RedirectURL must be a URL":  func(c *openid.Config) { c.RedirectURL = "/callback" },
		`RedirectURL is "http://a/"`: func(c *openid.Config) { c.RedirectURL = "http://a/" },
		"PostLogoutURL":              func(c *openid.Config) { c.PostLogoutURL = "/" },
		"Scopes":                     func(c *openid.Config) { c.Scopes = []string{"email profile"} },
		"MaxAge":                     func(c *openid.Config) { c.MaxAge = 300 },
		"Chain":                      func(c *openid.Config) { c.Chain = login.Chain{{}} },
	} {
		cfg := sound
		change(&cfg)
		if _, err := newClient(cfg); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%v; want %q", err, want)
		}
	}
	if _, err := openid.New(nil, nil, sound); err == nil {
		t.Error("New took a nil Registry")
	}
	if _, err := newClient(sound); err != nil || s.requests.Load() != 0 {
		t.Errorf("%v, after %d requests to the provider", err, s.requests.Load())
	}
}

func TestDiscoverNamesWhatIsWrongWithTheProvider(t *testing.T) {
	s, cfg, newClient := overTLS(t)
	plain, _ := startSigner(t, (*httptest.Server).Start)
	for want, handler := range map[string]http.HandlerFunc{
		"did not match":         answer(http.StatusOK, s.configuration(claims{"issuer": s.url + "/"})),
		"your tenant's ID":      answer(http.StatusOK, s.configuration(claims{"issuer": s.url + "/{tenantid}/v2.0"})),
		"give it a signing key": answer(http.StatusOK, s.configuration(claims{"id_token_signing_alg_values_supported": []string{"HS256"}})),
		"token_endpoint":        answer(http.StatusOK, s.configuration(claims{"token_endpoint": plain.url})),
		"jwks_uri":              answer(http.StatusOK, s.configuration(claims{"jwks_uri": nil})),
		"end_session_endpoint":  answer(http.StatusOK, s.configuration(claims{"end_session_endpoint": "javascript:x"})),
		"too large":             answer(http.StatusOK, s.configuration(claims{"padding": strings.Repeat("x", 1<<20)})),
		"502":                   answer(http.StatusBadGateway, claims{"page": strings.Repeat("x", 5000)}),
		"no TLS":                http.RedirectHandler(plain.url+discoveryPath, http.StatusFound).ServeHTTP,
	} {
		s.replaced.Store(discoveryPath, handler)
		client, err := newClient(cfg)
		assert.OK(t, err)
		if err := client.Discover(t.Context()); !errors.Is(err, identity.ErrUnavailable) || !strings.Contains(err.Error(), want) || len(err.Error()) > 500 {
			t.Errorf("%.600v; want %q", err, want)
		}
	}
}

func TestWithTLSAnAttemptsCookieIsForThisHostAlone(t *testing.T) {
	_, cfg, newClient := overTLS(t)
	client, err := newClient(cfg)
	assert.OK(t, err)
	w := httptest.NewRecorder()
	client.Login(w, httptest.NewRequest(http.MethodGet, "/login", nil))
	c, err := http.ParseSetCookie(w.Header().Get("Set-Cookie"))
	assert.OK(t, err)
	if !strings.HasPrefix(c.Name, "__Host-") || !c.Secure || !c.HttpOnly || c.Path != "/" || c.SameSite != http.SameSiteLaxMode || w.Header().Get("Cache-Control") != "no-store" {
		t.Errorf("the headers are %v", w.Header())
	}
}

func TestAProviderThatIsDownGives503UntilItIsBack(t *testing.T) {
	t.Parallel()
	a := withSigner(t, openid.Config{})
	down := answer(http.StatusBadGateway, nil)
	a.replaced.Store(discoveryPath, down)
	a.want(http.StatusServiceUnavailable, a.browser().Get(a.url+"/auth/login"))
	a.sendLogout(http.StatusServiceUnavailable, a.logoutToken(alice))
	if page := a.want(http.StatusServiceUnavailable, a.browser().Post(a.url+"/auth/logout", nil)); !strings.Contains(page.Body, "signed out here") {
		t.Errorf("the page is %q", page.Body)
	}
	a.replaced.Clear()
	testenv.Eventually(t, "both instances to read the configuration", func() bool {
		one, other := a.browser().Get(a.url+"/auth/login"), a.browser().Get(a.url+"/auth/login")
		return one.Status == http.StatusSeeOther && other.Status == http.StatusSeeOther
	})

	a.replaced.Store("/keys", down)
	a.want(http.StatusServiceUnavailable, a.try(a.browser(), alice))
	a.sendLogout(http.StatusServiceUnavailable, a.logoutToken(alice))
	a.replaced.Clear()
	b := a.browser()
	testenv.Eventually(t, "a login", func() bool { return a.try(b, alice).Status == http.StatusSeeOther })

	a.replaced.Store("/token", down)
	a.want(http.StatusServiceUnavailable, a.try(a.browser(), alice))
	a.wantUser("alice", b)
}

func TestLogoutTakesOnlyAPostFromThisSite(t *testing.T) {
	a := withSigner(t, openid.Config{})
	b := a.logIn(alice)
	post := func(header, value string) int {
		r, err := http.NewRequest(http.MethodPost, a.url+"/auth/logout", nil)
		assert.OK(t, err)
		r.Header.Set(header, value)
		resp, err := b.Client.Do(r)
		assert.OK(t, err)
		resp.Body.Close()
		return resp.StatusCode
	}
	a.want(http.StatusMethodNotAllowed, b.Get(a.url+"/auth/logout"))
	if post("Sec-Fetch-Site", "cross-site") != http.StatusForbidden || post("Origin", "https://other.example") != http.StatusForbidden {
		t.Error("another site was not refused")
	}
	a.wantUser("alice", b)
	if status := post("Origin", a.url); status != http.StatusSeeOther { // the Host is the proxy's
		t.Errorf("this site got %d", status)
	}
	a.wantUser("", b)
}

func TestWhereLogoutSendsTheBrowser(t *testing.T) {
	a := withSigner(t, openid.Config{})
	byPassword := a.browser()
	byPassword.Get(a.url + "/password?user=alice")
	if got := byPassword.Post(a.url+"/auth/logout", nil).Header.Get("Location"); got != "/" {
		t.Errorf("a login without the provider goes to %s", got)
	}
	want := a.signer.url + "/end?client_id=app&tenant=1"
	if got := a.browser().Post(a.url+"/auth/logout", nil).Header.Get("Location"); got != want {
		t.Errorf("a browser without a conversation goes to %s", got)
	}

	a = withSigner(t, openid.Config{KeepIDToken: true})
	large := claims{"sub": "alice", "padding": strings.Repeat("x", 5000)}
	b := a.logIn(large)
	request := a.parse(b.Post(a.url+"/auth/logout", nil).Header.Get("Location")).Query()
	if got := b.Get(a.callback(request, large)).Header.Get("Location"); got != a.signer.url+"/end?client_id=app&tenant=1" || a.stored() != 0 {
		t.Errorf("a login with a large ID token goes to %.100s", got)
	}

	a = withSigner(t, openid.Config{PostLogoutURL: "https://app.example/bye"})
	a.replaced.Store(discoveryPath, answer(http.StatusOK, a.configuration(claims{"end_session_endpoint": nil})))
	if got := a.logIn(alice).Post(a.url+"/auth/logout", nil).Header.Get("Location"); got != "https://app.example/bye" {
		t.Errorf("without an end_session_endpoint, the browser goes to %s", got)
	}
}

func TestRedisAndTheLogHoldNoTokenOfTheProviders(t *testing.T) {
	for name, test := range map[string]struct{ keep, seal, readable bool }{
		"by default": {}, "kept": {keep: true, readable: true}, "kept and sealed": {keep: true, seal: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := redistest.Start(t, "--rdbcompression", "no")
			newRegistry := onRedis(t, server)
			if test.seal {
				newRegistry = withKeyRing(t, newRegistry, '1')
			}
			a := withSignerOn(t, newRegistry, openid.Config{KeepIDToken: test.keep})
			b := a.browser()
			callback := a.callback(a.begin(b, ""), claims{"sub": "alice", "sid": "the-providers-session", "auth_time": ago(time.Second)})
			idToken := a.parse(callback).Query().Get("code")
			a.want(http.StatusSeeOther, b.Get(callback))
			a.replaced.Store("/token", answer(http.StatusBadRequest, claims{"error": "invalid_client", "error_description": clientSecret + idToken}))
			a.want(http.StatusServiceUnavailable, a.try(a.browser(), alice))
			a.wantLogged("invalid_client")

			assert.OK(t, server.NewClient(t).Save(t.Context()).Err())
			dump, err := os.ReadFile(filepath.Join(server.Dir(), "dump.rdb"))
			assert.OK(t, err)
			// A long value is stored in pieces, and one half is whole.
			holds := func(s string) bool {
				return strings.Contains(string(dump), s[:len(s)/2]) || strings.Contains(string(dump), s[len(s)/2:])
			}
			if holds(idToken[len(idToken)-40:]) != test.readable || a.log.Contains(idToken[:40]) {
				t.Errorf("want the ID token readable in Redis: %v; and never in the log:\n%s", test.readable, a.log.String())
			}
			for _, secret := range []string{clientSecret, "the-access-token", "the-refresh-token", "the-providers-session"} {
				if holds(secret) || a.log.Contains(secret) {
					t.Errorf("Redis or the log has %s", secret)
				}
			}
		})
	}
}
