package httpsession_test

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

const month = 720 * time.Hour

var (
	longAgo    = registry.AuthenticatedAt(time.Now().Add(-time.Hour))
	byPassword = registry.WithMethods(identity.MethodPassword)
	byCode     = registry.WithMethods(identity.MethodOneTimeCode)
)

func (a *app) passes(guard func(http.Handler) http.Handler, j webtest.Jar) bool {
	return webtest.Serve(guard(sayWho), j.Request("/")).Code == http.StatusOK
}

func (a *app) remembered(who identity.Identity, opts ...registry.Option) (j webtest.Jar, c *registry.Conversation) {
	j = webtest.Jar{}
	a.do(j, a.startCart)
	a.do(j, func(w http.ResponseWriter, r *http.Request) { c = assert.Must(a.Remember(w, r, who, month, opts...)) })
	return j, c
}

func (a *app) steppingUp(who identity.Identity, opts ...registry.Option) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { assert.Must(a.Reauthenticate(w, r, who, opts...)) }
}

// lastsAMonth reports whether a response sets the cookie for about that long.
func lastsAMonth(w *httptest.ResponseRecorder, name string) bool {
	for _, c := range webtest.Cookies(w) {
		if left := time.Duration(c.MaxAge) * time.Second; c.Name == name {
			return left > month-time.Hour && left <= month
		}
	}
	return false
}

func TestALoginFieldMakesADoubleClickSafeWithoutACookie(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		form := func() url.Values {
			m := regexp.MustCompile(`name="(\w+)" value="(\w+)"`).FindStringSubmatch(string(httpsession.LoginField()))
			return url.Values{m[1]: {m[2]}}
		}
		post := func(j webtest.Jar, form url.Values) (w *httptest.ResponseRecorder, err error) {
			r := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(form.Encode()))
			r.Header = j.Request("/").Header
			r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
			return a.serve(r, func(w http.ResponseWriter, r *http.Request) {
				assert.Check(r.ParseForm())
				_, err = a.Login(w, r, single)
			}), err
		}
		j, same := webtest.Jar{}, form()
		assert.Must(post(j, same))
		j.Receive(assert.Must(post(j, same)))
		a.do(j, a.startCart)
		j.Receive(assert.Must(post(j, same))) // the form is still showing
		assert.Equal(t, "the cart", a.cartIn(j), "tea")
		_, err := post(webtest.Jar{}, form())
		assert.Equal(t, "another browser is refused", errors.Is(err, registry.ErrLimit), true)

		for range 2 {
			r := webtest.Jar{}.Request("/")
			r.Header.Set("Idempotency-Key", "8e03978e")
			a.serve(r, a.loggingIn(bob))
		}
		assert.Equal(t, "a script's conversations", a.conversations("bob"), 1)
	})
}

func TestAStepUpKeepsTheConversationAndGivesTheOldTokenNothing(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		recent, code := a.RequireRecentLogin(time.Minute), a.RequireMethod("otp", time.Minute)
		j, c := a.remembered(alice, byPassword, longAgo)
		old := maps.Clone(j)
		assert.Equal(t, "before", fmt.Sprint(a.passes(recent, j), a.passes(code, j), a.passes(a.RequireMethod("pwd", 0), j)), "false false true")

		a.do(j, func(w http.ResponseWriter, r *http.Request) {
			_, err := a.Reauthenticate(w, r, bob, byCode)
			assert.Equal(t, "another's proof is refused", errors.Is(err, registry.ErrOtherUser), true)
		})
		assert.Equal(t, "after that", a.who(j), "alice")

		w := a.do(j, a.steppingUp(c.Identity, byCode))
		assert.Equal(t, "after", fmt.Sprint(a.passes(recent, j), a.passes(code, j), a.passes(a.RequireMethod("pwd", time.Minute), j)), "true true false")
		assert.Equal(t, "the conversation", tokenIn(j).ID(), c.ID)
		assert.Equal(t, "the cart", a.cartIn(j), "tea")
		assert.Equal(t, "still remembered", lastsAMonth(w, userCookie), true)
		assert.Equal(t, "what the old token passes", fmt.Sprint(a.passes(recent, old), a.passes(code, old)), "false false")
	})
}

func TestADoubleClickOnAStepUpLosesNothingAndNeedsTheSameProof(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		code := a.RequireMethod("otp", time.Minute)
		j, c := a.remembered(single, longAgo)
		a.dropped(j, a.steppingUp(single, byCode))
		assert.Equal(t, "after a lost response", fmt.Sprint(a.who(j), " ", a.passes(code, j)), "alice false")
		a.dropped(j, func(w http.ResponseWriter, r *http.Request) {
			weaker, err := a.Reauthenticate(w, r, single, byPassword)
			assert.Check(err)
			assert.Equal(t, "the old token and a weaker proof get the stronger", weaker.ProvedWithin("otp", 0), false)
		})
		a.do(j, a.steppingUp(single, byCode))
		assert.Equal(t, "the cart", a.cartIn(j), "tea")
		assert.Equal(t, "stepped up", a.passes(code, j), true)
		assert.Equal(t, "conversations of "+string(c.ID), a.conversations("alice"), 1)
	})
}

func TestAClientIsToldWhatProofIsMissing(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{Bearer: true, LoginURL: "/login"})
	j, _ := a.browser(alice, longAgo)
	const insufficient = `Bearer error="insufficient_user_authentication", `
	for want, guard := range map[string]func(http.Handler) http.Handler{
		`max_age="300"`:                  a.RequireRecentLogin(5 * time.Minute),
		`acr_values="otp", max_age="60"`: a.RequireMethod("otp", time.Minute),
		`acr_values="urn:a%22%20b"`:      a.RequireMethod(`urn:a" b`, 0),
	} {
		r := webtest.Jar{}.Request("/")
		r.Header.Set("Authorization", "Bearer "+j[userCookie])
		w := webtest.Serve(guard(sayWho), r)
		assert.Equal(t, "status", w.Code, http.StatusUnauthorized)
		assert.Equal(t, "challenge", w.Header().Get("WWW-Authenticate"), insufficient+want)
	}
	page := a.RequireMethod("otp", 0)(sayWho)
	assert.Equal(t, "a browser", webtest.Serve(page, j.Request("/keys")).Header().Get("Location"), "/login?method=otp&next=%2Fkeys")
	assert.Equal(t, "a visitor", webtest.Serve(page, webtest.Jar{}.Request("/keys")).Header().Get("Location"), "/login?next=%2Fkeys")
}

func TestSwitchingRolesIsNoLoginAndTouchesNoOtherBrowser(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		admin, asAdmin := a.RequireRole("admins"), identity.Identity{UserID: "bob", Roles: []string{"admins"}}
		j, c := a.remembered(bob, longAgo, registry.WithTags("tenant:acme"))
		other, _ := a.browser(bob)
		old := maps.Clone(j)
		w := a.do(j, func(w http.ResponseWriter, r *http.Request) { assert.Must(a.SetIdentity(w, r, asAdmin)) })
		assert.Equal(t, "admins", fmt.Sprint(a.passes(admin, j), a.passes(admin, other), a.passes(admin, old)), "true false false")
		assert.Equal(t, "a recent login", a.passes(a.RequireRecentLogin(time.Minute), j), false)
		assert.Equal(t, "still remembered", lastsAMonth(w, userCookie), true)
		assert.Equal(t, "tags", fmt.Sprint(assert.Must(a.other.PeekID(t.Context(), c.ID)).Tags()), "[tenant:acme]")

		a.do(j, func(w http.ResponseWriter, r *http.Request) {
			_, err := a.SetIdentity(w, r, alice)
			assert.Equal(t, "becoming another user is refused", errors.Is(err, registry.ErrOtherUser), true)
			assert.Must(a.SetIdentityAndTags(w, r, asAdmin, "tenant:globex"))
		})
		assert.Check(a.reg.Identities.Register(t.Context(), bob))
		assert.Equal(t, "an admin after the role was taken", a.passes(admin, j), false)
		assert.Equal(t, "ended with the first tenant", assert.Must(a.other.EndTagged(t.Context(), "tenant:acme")), 0)
		assert.Equal(t, "ended with the second", assert.Must(a.other.EndTagged(t.Context(), "tenant:globex")), 1)
	})
}

func TestOnlyAUsersTokenCanChange(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{})
	visitor := webtest.Jar{}
	a.do(visitor, a.startCart)
	for _, j := range []webtest.Jar{{}, visitor, {userCookie: a.endedToken()}} {
		w := a.do(j, func(w http.ResponseWriter, r *http.Request) {
			_, stepUp := a.Reauthenticate(w, r, bob)
			_, roles := a.SetIdentity(w, r, bob)
			_, impersonation := a.Impersonate(w, r, bob)
			for _, err := range []error{stepUp, roles, impersonation} {
				assert.Equal(t, fmt.Sprint(err), errors.Is(err, registry.ErrNotFound), true)
			}
		})
		assert.Equal(t, "cookies", len(webtest.Cookies(w)), 0)
	}
}
