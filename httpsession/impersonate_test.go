package httpsession_test

import (
	"errors"
	"maps"
	"net/http"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

var customer = identity.Identity{UserID: "bob", Subject: identity.Subject{SingleLogin: true}}

func (a *app) impersonating(w http.ResponseWriter, r *http.Request) {
	assert.Must(a.Impersonate(w, r, customer))
}

func TestAnImpersonationAndTheWayBack(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		own, _ := a.browser(customer)
		j, _ := a.remembered(alice)
		w := a.do(j, a.impersonating)
		assert.Equal(t, "users", a.who(j)+" "+a.who(own), "bob bob")
		assert.Equal(t, "the admin's cart", a.cartIn(j), "")
		assert.Equal(t, "it outlives the browser", lastsAMonth(w, userCookie), false)
		assert.Equal(t, "the way back does", lastsAMonth(w, userCookie+"-actor"), true)
		assert.Equal(t, "a recent login", a.passes(a.RequireRecentLogin(time.Hour), j), false)
		assert.Equal(t, "the actor, to a proxy", webtest.Serve(a.ForwardAuth(nil), j.Request("/")).Header().Get("Rollcall-Actor"), "alice")
		a.do(j, func(w http.ResponseWriter, r *http.Request) {
			_, nested := a.Impersonate(w, r, alice)
			_, stepUp := a.Reauthenticate(w, r, customer)
			assert.Equal(t, "nesting and a step-up are refused", errors.Is(nested, registry.ErrImpersonating) && errors.Is(stepUp, registry.ErrImpersonating), true)
		})

		stop := func(w http.ResponseWriter, r *http.Request) { assert.Check(a.StopImpersonating(w, r)) }
		lost, token := maps.Clone(j), tokenIn(j)
		w = a.do(j, stop)
		assert.Equal(t, "the cart", a.cartIn(j), "tea")
		assert.Equal(t, "still remembered", lastsAMonth(w, userCookie), true)
		assert.Equal(t, "cookies", names(j), justALogin)
		assert.Equal(t, "the impersonation", a.fate(token), "logout")
		a.do(lost, stop)
		assert.Equal(t, "if that response was lost", a.who(lost), "alice")
	})
}

func TestAnImpersonationThatRunsOutLeadsBack(t *testing.T) {
	a, server := onMiniredis(t, httpsession.Config{})
	j, _ := a.browser(alice)
	a.do(j, a.impersonating)
	for range 2 { // longer than the admin's idle timeout
		server.Advance(25 * time.Minute)
		assert.Equal(t, "meanwhile", a.who(j), "bob")
	}
	server.Advance(11 * time.Minute)
	assert.Equal(t, "after an hour", a.who(j), "alice")
}

func TestALoginOrALogoutDuringAnImpersonationEndsBoth(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		for want, h := range map[string]http.HandlerFunc{"nobody": a.logOut, "alice": a.loggingIn(single)} {
			assert.Check(a.reg.Identities.Unregister(t.Context(), "alice"))
			j, _ := a.browser(single)
			admin := maps.Clone(j)
			a.do(j, a.impersonating)
			during := maps.Clone(j)
			a.do(j, h)
			assert.Equal(t, "afterwards", a.who(j)+" "+a.who(admin)+" "+a.who(during), want+" nobody nobody")
			assert.Equal(t, "the customer's conversations", a.conversations("bob"), 0)
		}
	})
}
