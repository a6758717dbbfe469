package recipes

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

const alicesPassword = "name=alice&password=secret"

var alice = identity.Identity{UserID: "alice"}

func TestOnlyTheOtherDevicesAreSignedOut(t *testing.T) {
	start(t)
	here, there := webtest.Jar{}, webtest.Jar{}
	assert.OK(t, submit(here, alicesPassword, logIn))
	assert.OK(t, submit(there, alicesPassword, logIn))
	assert.OK(t, submit(here, "", func(_ http.ResponseWriter, r *http.Request) error {
		ended, err := signOutElsewhere(r)
		assert.Equal(t, "ended", ended, 1)
		return err
	}))

	assert.Equal(t, "only this browser is signed in", conversationIn(there) == nil && conversationIn(here) != nil, true)
}

func TestAVisitorsCartOutlastsTheLogin(t *testing.T) {
	start(t)
	b := webtest.Jar{}
	assert.OK(t, submit(b, "item=tea", addToCart))
	assert.OK(t, submit(b, alicesPassword, logIn))
	assert.OK(t, submit(b, "item=jam", addToCart))
	items, _, err := cart.Get(conversationIn(b))
	assert.OK(t, err)
	assert.Equal(t, "the cart", strings.Join(items, " "), "tea jam")
}

func TestThePasswordAgainOpensOnlyThePageThatAsksForARecentLogin(t *testing.T) {
	server, b, mux := start(t), webtest.Jar{}, http.NewServeMux()
	guardRoutes(mux, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	assert.OK(t, submit(b, alicesPassword, logIn))
	first := conversationIn(b)
	assert.Equal(t, "the chain's method", first.ProvedWithin("pwd", time.Minute), true)
	server.Advance(6 * time.Minute)
	assert.Equal(t, "later", post(b, mux, "/password", ""), http.StatusUnauthorized)
	assert.Is(t, "the error", submit(b, "name=alice&password=wrong", logIn), identity.ErrInvalidCredentials)
	assert.OK(t, submit(b, alicesPassword, logIn))
	assert.Equal(t, "after the password", post(b, mux, "/password", ""), http.StatusOK)
	assert.Equal(t, "the page behind a code", post(b, mux, "/payouts", ""), http.StatusUnauthorized)
	assert.Equal(t, "the conversation", conversationIn(b).ID, first.ID)
}

func TestOnlyTheRightCodeCompletesALogin(t *testing.T) {
	start(t)
	b := webtest.Jar{}
	assert.OK(t, submit(b, "", func(w http.ResponseWriter, r *http.Request) error { return afterPassword(w, r, alice) }))
	assert.Is(t, "the error", submit(b, "code=000000", checkCode), identity.ErrInvalidCredentials)
	assert.Equal(t, "anonymous", conversationIn(b).Anonymous(), true)
	assert.OK(t, submit(b, "code=123456", checkCode))
	assert.Equal(t, "proved by a code", conversationIn(b).ProvedWithin("otp", time.Minute), true)
}

func TestAnOrganisationIsSignedOutWhereverItWasChosen(t *testing.T) {
	start(t)
	stays, switches := webtest.Jar{}, webtest.Jar{}
	for _, b := range []webtest.Jar{stays, switches} {
		assert.OK(t, submit(b, "", func(w http.ResponseWriter, r *http.Request) error { return logInTo(w, r, alice, "acme") }))
	}
	assert.OK(t, submit(switches, "", func(w http.ResponseWriter, r *http.Request) error { return switchOrganisation(w, r, "alice", "globex") }))
	assert.Equal(t, "the role", conversationIn(switches).Identity.HasRole("globex:admin"), true)
	ended, err := signOut(t.Context(), "globex")
	assert.OK(t, err)
	assert.Equal(t, "ended", ended, 1)
	assert.Equal(t, "only that browser is signed out", conversationIn(switches) == nil && conversationIn(stays) != nil, true)
}

func TestAThirdBrowserIsRefused(t *testing.T) {
	start(t)
	for _, want := range []error{nil, nil, registry.ErrLimit} {
		b := webtest.Jar{}
		assert.Is(t, "the error", submit(b, "", func(w http.ResponseWriter, r *http.Request) error { return logInBrowser(w, r, alice, 2) }), want)
		assert.Equal(t, "its next request is alice's", conversationIn(b) != nil, want == nil)
	}
}

func TestSupportActsAsACustomerAndComesBack(t *testing.T) {
	start(t)
	b, mux := webtest.Jar{}, http.NewServeMux()
	impersonationRoutes(mux, func(*http.Request) identity.Identity { return identity.Identity{UserID: "bob"} })
	assert.Equal(t, "a visitor", post(b, mux, "/impersonate", ""), http.StatusUnauthorized)
	assert.OK(t, submit(b, alicesPassword, logIn))
	assert.Equal(t, "support", post(b, mux, "/impersonate", ""), http.StatusOK)
	assert.Equal(t, "the banner", banner(conversationIn(b)), "alice, you are acting as bob")
	post(b, mux, "/stop", "")
	assert.Equal(t, "afterwards", banner(conversationIn(b))+conversationIn(b).Identity.UserID, "alice")
}

func TestEightRequestsRedeemOneRefreshToken(t *testing.T) {
	start(t)
	b, errs := webtest.Jar{}, make(chan error)
	assert.OK(t, submit(b, alicesPassword, logIn))
	redeemed.Store(0)
	for range 8 {
		c := conversationIn(b)
		go func() { errs <- refreshGrant(t.Context(), c) }()
	}
	for range 8 {
		assert.OK(t, <-errs)
	}
	assert.Equal(t, "tokens redeemed", redeemed.Load(), 1)
}

func TestAMessageShowsOnce(t *testing.T) {
	start(t)
	b := webtest.Jar{}
	assert.OK(t, submit(b, alicesPassword, logIn))
	assert.OK(t, saved(t.Context(), conversationIn(b)))
	for _, want := range []string{"Saved.", ""} {
		text, err := message(t.Context(), conversationIn(b))
		assert.OK(t, err)
		assert.Equal(t, "the message", text, want)
	}
}
