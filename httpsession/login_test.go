package httpsession_test

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func cartOf(c *registry.Conversation) string {
	v, _, err := cart.Get(c)
	assert.Check(err)
	return v
}

func TestAClientNeverChoosesItsToken(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		issued, _ := a.browser(bob)
		chosen := issued[userCookie][:19] + strings.Repeat("A", 43)
		j := webtest.Jar{userCookie: chosen, visitorCookie: chosen}
		a.do(j, a.startCart)
		a.logIn(j, alice)
		assert.Equal(t, "user", a.who(j), "alice")
		assert.Equal(t, "the chosen token", a.fate(registry.Token(chosen)), "unknown")
		assert.Equal(t, "the conversation whose ID it has", a.who(issued), "bob")
	})
}

func TestLoginCarriesOverOnlyAnAnonymousConversation(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j := webtest.Jar{}
		a.do(j, a.startCart)
		assert.Equal(t, "visitor", a.who(j), "anonymous")
		anonymous := registry.Token(j[visitorCookie])

		assert.Equal(t, "alice's cart", cartOf(a.logIn(j, alice)), "tea")
		assert.Equal(t, "the anonymous token", a.fate(anonymous), "replaced")
		assert.Equal(t, "cookies", names(j), justALogin)

		previous := tokenIn(j)
		assert.Equal(t, "bob's cart", cartOf(a.logIn(j, bob)), "")
		assert.Equal(t, "alice's token", a.fate(previous), "replaced")
		assert.Equal(t, "user", a.who(j), "bob")
	})
}

func TestARefusedLoginLeavesThePreviousConversation(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		single := identity.Identity{UserID: "carol", Subject: identity.Subject{SingleLogin: true}}
		seated, _ := a.browser(single)
		a.who(seated)
		user, _ := a.browser(alice)
		for want, j := range map[string]webtest.Jar{"alice": user, "anonymous": {}} {
			a.do(j, a.startCart)
			w := a.do(j, func(w http.ResponseWriter, r *http.Request) {
				_, err := a.Login(w, r, single)
				assert.Equal(t, "refused", errors.Is(err, registry.ErrLimit), true)
				assert.Equal(t, "cart", cartOf(assert.Must(a.Start(w, r))), "tea")
			})
			assert.Equal(t, "cookies", len(webtest.Cookies(w)), 0)
			assert.Equal(t, "user", a.who(j), want)
		}
		a.logIn(seated, single) // from her own conversation she needs no second seat
	})
}

func TestLoginAndLogoutTwiceInOneRequest(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		live := func() (n int) {
			for range a.other.All(t.Context()) {
				n++
			}
			return n
		}
		j := webtest.Jar{}
		w := a.do(j, func(w http.ResponseWriter, r *http.Request) {
			http.SetCookie(w, &http.Cookie{Name: "theme", Value: "dark"})
			a.startCart(w, r)
			assert.Equal(t, "cart", cartOf(assert.Must(a.Login(w, r, alice))), "tea")
			assert.Must(a.Login(w, r, bob))
		})
		assert.Equal(t, "lines for the login's cookie", strings.Count(fmt.Sprint(w.Header()), userCookie+"="), 1)
		assert.Equal(t, "cookies", names(j), justALogin+" theme")
		assert.Equal(t, "the app's cookie", j["theme"], "dark")
		assert.Equal(t, "user", a.who(j), "bob")
		assert.Equal(t, "live", live(), 1)

		a.do(j, func(w http.ResponseWriter, r *http.Request) {
			a.logOut(w, r)
			a.logOut(w, r)
			assert.Must(a.Login(w, r, alice))
		})
		assert.Equal(t, "user", a.who(j), "alice")
		assert.Equal(t, "live", live(), 1)

		a.do(j, func(w http.ResponseWriter, r *http.Request) {
			assert.Must(a.Login(w, r, bob))
			assert.Check(a.Rotate(w, r, 0))
			a.logOut(w, r)
		})
		assert.Equal(t, "cookies", names(j), "theme")
		assert.Equal(t, "live", live(), 0)
	})
}

func TestTheCurrentConversationFollowsLoginAndLogout(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{})
	a.do(webtest.Jar{}, func(w http.ResponseWriter, r *http.Request) {
		a.startCart(w, r)
		assert.Equal(t, "after Start", whoIs(r), "anonymous")
		assert.Must(a.Login(w, r, alice))
		assert.Equal(t, "after Login", whoIs(r), "alice")
		a.logOut(w, r)
		assert.Equal(t, "after Logout", whoIs(r), "nobody")
		assert.Equal(t, "a guard after Logout", webtest.Serve(a.RequireLogin(sayWho), r).Code, http.StatusUnauthorized)
	})
}

func TestLogoutEndsAnAnonymousConversationToo(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j := webtest.Jar{}
		a.do(j, a.startCart)
		a.do(j, func(w http.ResponseWriter, r *http.Request) { assert.Check(a.Rotate(w, r, 0)) })
		token := registry.Token(j[visitorCookie])
		a.do(j, a.logOut)
		assert.Equal(t, "fate", a.fate(token), "logout")
		assert.Equal(t, "cookies", len(j), 0)
	})
}

func TestALateResponseDoesNotWipeANewerCookie(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{LoginURL: "/login"}, func(t *testing.T, a *app) {
		for name, late := range map[string]http.HandlerFunc{
			"page":   sayWho,
			"guard":  a.RequireRole("none")(sayWho).ServeHTTP,
			"Logout": a.logOut,
			"Start":  func(w http.ResponseWriter, r *http.Request) { assert.Must(a.Start(w, r)) },
			"Rotate": func(w http.ResponseWriter, r *http.Request) {
				assert.Equal(t, "Rotate refused", errors.Is(a.Rotate(w, r, time.Minute), registry.ErrNotFound), true)
			},
		} {
			j, _ := a.browser(alice)
			sent := j.Request("/")
			a.logIn(j, bob)
			j.Receive(a.serve(sent, late))
			assert.Equal(t, name+" that arrives late", a.who(j), "bob")

			a.do(j, func(w http.ResponseWriter, r *http.Request) {
				a.logIn(j, alice)
				late(w, r)
			})
			assert.Equal(t, name+" that runs long", a.who(j), "alice")
		}
	})
}

func TestParallelRotationsHaveOneSuccessorAndALoginGivesNoGrace(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j, c := a.browser(alice)
		old := maps.Clone(j)
		responses := make([]*httptest.ResponseRecorder, 20)
		var wg sync.WaitGroup
		for i := range responses {
			wg.Go(func() {
				responses[i] = a.serve(old.Request("/"), func(w http.ResponseWriter, r *http.Request) { assert.Check(a.Rotate(w, r, time.Hour)) })
			})
		}
		wg.Wait()
		successors := 0
		for _, w := range responses {
			assert.Equal(t, "status", w.Code, http.StatusOK)
			successors += min(len(webtest.Cookies(j.Receive(w))), 1)
		}
		assert.Equal(t, "successors", successors, 1)
		assert.Equal(t, "same token", tokenIn(j) == tokenIn(old), false)
		assert.Equal(t, "ID", assert.Must(a.other.Peek(t.Context(), tokenIn(j))).ID, c.ID)
		assert.Equal(t, "within the grace", a.who(old), "alice")

		before := maps.Clone(j)
		a.do(j, func(w http.ResponseWriter, r *http.Request) { assert.Check(a.Rotate(w, r, 50*time.Millisecond)) })
		a.pass(60 * time.Millisecond)
		assert.Equal(t, "until the successor is shown", a.who(before)+" "+a.who(j), "alice alice")
		a.pass(60 * time.Millisecond)
		assert.Equal(t, "after the grace", a.who(before), "nobody")

		before = maps.Clone(j)
		a.logIn(j, alice)
		assert.Equal(t, "after a login", a.who(before)+" "+a.who(old), "nobody nobody")
	})
}

func TestARememberedLoginOutlivesTheBrowserAndARotation(t *testing.T) {
	const day = 24 * time.Hour
	a, server := onMiniredis(t, httpsession.Config{})
	j := webtest.Jar{}
	maxAge := func(h http.HandlerFunc) time.Duration {
		return time.Duration(webtest.Cookies(a.do(j, h))[0].MaxAge) * time.Second
	}
	rotate := func(w http.ResponseWriter, r *http.Request) { assert.Check(a.Rotate(w, r, 0)) }
	remember := func(w http.ResponseWriter, r *http.Request) { assert.Must(a.Remember(w, r, alice, 30*day)) }

	assert.Equal(t, "at login", maxAge(remember), 30*day)
	assert.Equal(t, "after a login that is not remembered", maxAge(func(w http.ResponseWriter, r *http.Request) { assert.Must(a.Login(w, r, alice)) }), 0)
	assert.Equal(t, "and its rotation", maxAge(rotate), 0)

	maxAge(remember)
	server.Advance(20 * day)
	assert.Equal(t, "after a rotation", maxAge(rotate), 10*day)
	server.Advance(10 * day)
	assert.Equal(t, "fate", a.fate(tokenIn(j)), "lifetime")

	if _, err := a.Remember(httptest.NewRecorder(), j.Request("/"), alice, 0); err == nil {
		t.Error("Remember took a lifetime of zero")
	}
}

func TestDeviceDetailsComeFromTheRequestAndAreCut(t *testing.T) {
	device := func(a *app, userAgent string, opts ...registry.Option) registry.Device {
		r := webtest.Jar{}.Request("/")
		r.Header.Set("User-Agent", userAgent)
		return assert.Must(a.Login(httptest.NewRecorder(), r, alice, opts...)).Device
	}
	a, _ := onMiniredis(t, httpsession.Config{})
	assert.Equal(t, "default", device(a, "curl/8"), registry.Device{UserAgent: "curl/8", Address: "192.0.2.1"})
	assert.Equal(t, "option", device(a, "curl/8", registry.WithDevice(registry.Device{Name: "till"})), registry.Device{Name: "till"})
	if got := device(a, "\xff"+strings.Repeat("é", 1<<20)).UserAgent; len(got) != 254 || !utf8.ValidString(got) {
		t.Errorf("a huge User-Agent became %q", got)
	}

	a, _ = onMiniredis(t, httpsession.Config{Device: func(r *http.Request) registry.Device { return registry.Device{Name: r.UserAgent()} }})
	assert.Equal(t, "the app's own", device(a, strings.Repeat("x", 1<<20)), registry.Device{Name: strings.Repeat("x", 256)})
}
