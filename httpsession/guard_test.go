package httpsession_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func TestGuardsGive401And403(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		anonymous := webtest.Jar{}
		a.do(anonymous, a.startCart)
		disguised := webtest.Jar{userCookie: anonymous[visitorCookie]}
		manager, _ := a.browser(alice)
		member, _ := a.browser(bob)
		for name, test := range map[string]struct {
			guard           func(http.Handler) http.Handler
			manager, member int
		}{
			"login":      {a.RequireLogin, 200, 200},
			"recent":     {a.RequireRecentLogin(time.Hour), 200, 200},
			"role":       {a.RequireRole("admins"), 200, 403},
			"empty role": {a.RequireRole(""), 403, 403},
			"type":       {a.RequireMember("/sales", "manager"), 200, 403},
			"any type":   {a.RequireMember("/sales", identity.AnyType), 200, 200},
			"own rule":   {a.Require(func(who identity.Identity) bool { return who.UserID != "alice" }), 403, 200},
		} {
			var got []int
			for _, j := range []webtest.Jar{{}, anonymous, disguised, manager, member} {
				got = append(got, webtest.Serve(test.guard(sayWho), j.Request("/")).Code)
			}
			assert.Equal(t, name, fmt.Sprint(got), fmt.Sprint([]int{401, 401, 401, test.manager, test.member}))
		}
	})
}

func TestAGuardDoesNotTrustAnotherManagersUser(t *testing.T) {
	shop, _ := onMiniredis(t, httpsession.Config{})
	office, _ := onMiniredis(t, httpsession.Config{CookieName: "__Host-office"})
	j, _ := shop.browser(alice)
	assert.Equal(t, "status", webtest.Serve(shop.Wrap(office.RequireLogin(sayWho)), j.Request("/")).Code, http.StatusUnauthorized)
}

func TestARecentLoginIsJudgedByRedisAndNotRefreshedByUse(t *testing.T) {
	a, server := onMiniredis(t, httpsession.Config{})
	page := a.RequireRecentLogin(5 * time.Minute)(sayWho)
	j, _ := a.browser(alice)
	server.Advance(5 * time.Minute)
	assert.Equal(t, "in time", webtest.Serve(page, j.Request("/")).Code, http.StatusOK)
	a.do(j, func(w http.ResponseWriter, r *http.Request) { assert.Check(a.Rotate(w, r, 0)) })
	server.Advance(time.Second)
	assert.Equal(t, "too late", webtest.Serve(page, j.Request("/")).Code, http.StatusUnauthorized)
	assert.Equal(t, "still logged in", a.who(j), "alice")
	a.logIn(j, alice)
	assert.Equal(t, "after a new login", webtest.Serve(page, j.Request("/")).Code, http.StatusOK)
}

func TestOnlyABrowsersPageIsRedirectedToTheLogin(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{LoginURL: "/login?lang=en", Bearer: true})
	page := http.StripPrefix("/app", a.RequireRole("admins")(sayWho))
	w := webtest.Serve(page, webtest.Jar{}.Request("/app/orders?a=1&b=2"))
	assert.Equal(t, "status", w.Code, http.StatusSeeOther)
	assert.Equal(t, "caching", w.Header().Get("Cache-Control"), "no-store")
	assert.Equal(t, "location", w.Header().Get("Location"), "/login?lang=en&next=%2Fapp%2Forders%3Fa%3D1%26b%3D2")
	assert.Equal(t, "way back", httpsession.ReturnPath(webtest.Jar{}.Request(w.Header().Get("Location"))), "/app/orders?a=1&b=2")
	assert.Equal(t, "another host", webtest.Serve(a.RequireLogin(sayWho), webtest.Jar{}.Request("//elsewhere.example/")).Header().Get("Location"), "/login?lang=en")

	member, _ := a.browser(bob)
	assert.Equal(t, "without the role", webtest.Serve(page, member.Request("/app/")).Code, http.StatusForbidden)
	assert.Equal(t, "POST", webtest.Serve(page, httptest.NewRequest(http.MethodPost, "/app/", nil)).Code, http.StatusUnauthorized)
	for header, challenge := range map[[2]string]string{
		{"Sec-Fetch-Mode", "cors"}:      `Bearer realm="rollcall"`,
		{"Upgrade", "websocket"}:        `Bearer realm="rollcall"`,
		{"Accept", "text/event-stream"}: `Bearer realm="rollcall"`,
		{"Authorization", "Bearer x"}:   `Bearer error="invalid_token"`,
	} {
		r := webtest.Jar{}.Request("/app/")
		r.Header.Set(header[0], header[1])
		w := webtest.Serve(page, r)
		assert.Equal(t, header[0], w.Code, http.StatusUnauthorized)
		assert.Equal(t, header[0], w.Header().Get("WWW-Authenticate"), challenge)
	}
}

func TestTheAppWritesItsOwnRefusal(t *testing.T) {
	var a *app
	a, _ = onMiniredis(t, httpsession.Config{Denied: func(w http.ResponseWriter, r *http.Request, status int) {
		reason, _ := a.EndReason(r)
		fmt.Fprint(w, status, " ", whoIs(r), " ", reason)
	}})
	j, _ := a.browser(bob)
	page := a.RequireRole("admins")(sayWho)
	assert.Equal(t, "user", webtest.Serve(page, j.Request("/")).Body.String(), "403 bob ")
	assert.Must(a.other.EndUser(t.Context(), "bob"))
	assert.Equal(t, "revoked", webtest.Serve(page, j.Request("/")).Body.String(), "401 nobody "+string(registry.ReasonRevoked))
}

func FuzzReturnPathStaysOnTheSite(f *testing.F) {
	for _, next := range []string{
		"", "/", "/a?b=//c", "https://x.example", "//x.example", `/\x.example`, "/\t/x.example", " //x.example", "x.example",
		"javascript:alert(1)", `/a/../\x.example`, "/a/..//x.example", `/#/../\x.example`, "/%2f/x.example", "/\r\nA: b", "/%", "/é",
	} {
		f.Add(next)
	}
	// What a browser does to a URL before it looks for a host.
	asBrowser := strings.NewReplacer("\t", "", "\r", "", "\n", "", `\`, "/")
	f.Fuzz(func(t *testing.T, next string) {
		r, w := webtest.Jar{}.Request("/login?next="+url.QueryEscape(next)), httptest.NewRecorder()
		path := httpsession.ReturnPath(r)
		http.Redirect(w, r, path, http.StatusSeeOther)
		for _, location := range []string{path, w.Header().Get("Location")} {
			if seen := asBrowser.Replace(location); !strings.HasPrefix(seen, "/") || strings.HasPrefix(seen, "//") {
				t.Errorf("%q leads to %q", next, location)
			}
		}
	})
}
