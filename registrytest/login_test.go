package registrytest_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

var alice = identity.Identity{UserID: "alice", Roles: []string{"admin"}, Memberships: []identity.Membership{{Group: "acme", Type: "owner"}}}

func newManager(t *testing.T, cfg httpsession.Config) *httpsession.Manager {
	t.Helper()
	reg, _ := registrytest.New(t, registry.Config{OpTimeout: testenv.Patience})
	sessions, err := httpsession.New(reg, cfg)
	assert.OK(t, err)
	return sessions
}

// echo answers with the user and the request's body.
var echo = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	if c, ok := registry.FromContext(r.Context()); ok {
		fmt.Fprint(w, c.Identity.UserID)
	}
	_, _ = io.Copy(w, r.Body)
})

func serve(h http.Handler, r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return w
}

func get() *http.Request { return httptest.NewRequest(http.MethodGet, "/", nil) }

func TestLoginPassesEveryGuardWithAnyCookie(t *testing.T) {
	for name, cfg := range map[string]httpsession.Config{
		"default":     {},
		"insecure":    {InsecureHTTP: true},
		"domain":      {CookieDomain: "example.org", CookieName: "sid", SameSite: http.SameSiteStrictMode},
		"partitioned": {Partitioned: true, Bearer: true},
	} {
		t.Run(name, func(t *testing.T) {
			sessions, guarded := newManager(t, cfg), http.Handler(echo)
			for _, guard := range []func(http.Handler) http.Handler{
				sessions.RequireRole("admin"), sessions.RequireMember("acme", "owner"), sessions.RequireRecentLogin(time.Minute),
				sessions.RequireMethod(identity.MethodOneTimeCode, time.Minute), sessions.RequireLogin, sessions.Wrap,
			} {
				guarded = guard(guarded)
			}
			byCode := registry.WithMethods(identity.MethodOneTimeCode)

			r := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(" posts"))
			if w := serve(guarded, registrytest.Login(t, sessions, r, alice, byCode)); w.Body.String() != "alice posts" {
				t.Errorf("the handler answered %d %q", w.Code, w.Body)
			}
			if w := serve(guarded, r); w.Code != http.StatusUnauthorized {
				t.Errorf("the original request got %d", w.Code)
			}
			if w := serve(guarded, registrytest.Login(t, sessions, get(), identity.Identity{UserID: "bob"}, byCode)); w.Code != http.StatusForbidden {
				t.Errorf("a user without the role got %d", w.Code)
			}

			server := httptest.NewServer(guarded)
			defer server.Close()
			r, err := http.NewRequestWithContext(t.Context(), http.MethodPost, server.URL, strings.NewReader(" sends"))
			assert.OK(t, err)
			response, err := server.Client().Do(registrytest.Login(t, sessions, r, alice, byCode))
			assert.OK(t, err)
			defer response.Body.Close()
			if body, err := io.ReadAll(response.Body); string(body) != "alice sends" {
				t.Errorf("the server answered %s %q, %v", response.Status, body, err)
			}
		})
	}
}

func TestLoginReplacesOnlyItsOwnCookies(t *testing.T) {
	sessions, r, w := newManager(t, httpsession.Config{}), get(), httptest.NewRecorder()
	_, err := sessions.Start(w, r)
	assert.OK(t, err)
	r.AddCookie(&http.Cookie{Name: "theme", Value: "dark"})
	r.AddCookie(w.Result().Cookies()[0])

	first := registrytest.Login(t, sessions, r, alice)
	second := registrytest.Login(t, sessions, first, identity.Identity{UserID: "bob"})
	if header := second.Header.Get("Cookie"); !strings.HasPrefix(header, "theme=dark; __Host-rollcall=") || strings.Contains(header, "-visitor") ||
		strings.Contains(header, first.Cookies()[1].Value) {
		t.Errorf("Cookie: %s", header)
	}
	for r, want := range map[*http.Request]string{first: "", second: "bob"} {
		if got := serve(sessions.Wrap(echo), r).Body.String(); got != want {
			t.Errorf("logged in as %q, want %q", got, want)
		}
	}
}

func TestEachLoginIsANewConversation(t *testing.T) {
	sessions, retried := newManager(t, httpsession.Config{}), get()
	retried.Header.Set("Idempotency-Key", "b1946ac92492d2347c6235b4d2611184")
	for _, r := range []*http.Request{retried, {}} {
		a, b := registrytest.Login(t, sessions, r, alice), registrytest.Login(t, sessions, r, alice)
		if registry.Token(a.Cookies()[0].Value).ID() == registry.Token(b.Cookies()[0].Value).ID() {
			t.Error("two logins gave one conversation")
		}
		if a.Header.Get("Idempotency-Key") != r.Header.Get("Idempotency-Key") {
			t.Errorf("the headers are %v", a.Header)
		}
	}
}

// fatalT records why a test would have stopped.
type fatalT struct {
	testing.TB
	message string
}

func (t *fatalT) Fatalf(format string, args ...any) { t.message = fmt.Sprintf(format, args...) }

func TestARefusedLoginFailsTheTest(t *testing.T) {
	sessions, stopped := newManager(t, httpsession.Config{}), &fatalT{TB: t}
	one := registry.WithLimit("web", 1, registry.Reject)
	registrytest.Login(t, sessions, get(), alice, one)
	registrytest.Login(stopped, sessions, get(), alice, one)
	if !strings.Contains(stopped.message, `"alice"`) || !strings.Contains(stopped.message, registry.ErrLimit.Error()) {
		t.Errorf("the test failed with %q", stopped.message)
	}
}
