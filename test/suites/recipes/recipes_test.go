package recipes

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

const alicesPassword = "name=alice&password=secret"

var alice = identity.Identity{UserID: "alice"}

func TestOnlyTheOtherDevicesAreSignedOut(t *testing.T) {
	start(t)
	here, there := browser{}, browser{}
	is(t, here.call(alicesPassword, logIn), nil)
	is(t, there.call(alicesPassword, logIn), nil)
	is(t, here.call("", func(_ http.ResponseWriter, r *http.Request) error {
		ended, err := signOutElsewhere(r)
		assert.Equal(t, "ended", ended, 1)
		return err
	}), nil)
	assert.Equal(t, "only this browser is signed in", there.conversation() == nil && here.conversation() != nil, true)
}

func TestAVisitorsCartOutlastsTheLogin(t *testing.T) {
	start(t)
	b := browser{}
	is(t, b.call("item=tea", addToCart), nil)
	is(t, b.call(alicesPassword, logIn), nil)
	is(t, b.call("item=jam", addToCart), nil)
	items, _, err := cart.Get(b.conversation())
	is(t, err, nil)
	assert.Equal(t, "the cart", strings.Join(items, " "), "tea jam")
}

func TestThePasswordAgainOpensOnlyThePageThatAsksForARecentLogin(t *testing.T) {
	server, b, mux := start(t), browser{}, http.NewServeMux()
	guardRoutes(mux, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	is(t, b.call(alicesPassword, logIn), nil)
	first := b.conversation()
	assert.Equal(t, "the chain's method", first.ProvedWithin("pwd", time.Minute), true)
	server.Advance(6 * time.Minute)
	assert.Equal(t, "later", b.post(mux, "/password", ""), http.StatusUnauthorized)
	is(t, b.call("name=alice&password=wrong", logIn), identity.ErrInvalidCredentials)
	is(t, b.call(alicesPassword, logIn), nil)
	assert.Equal(t, "after the password", b.post(mux, "/password", ""), http.StatusOK)
	assert.Equal(t, "the page behind a code", b.post(mux, "/payouts", ""), http.StatusUnauthorized)
	assert.Equal(t, "the conversation", b.conversation().ID, first.ID)
}

func TestOnlyTheRightCodeCompletesALogin(t *testing.T) {
	start(t)
	b := browser{}
	is(t, b.call("", func(w http.ResponseWriter, r *http.Request) error { return afterPassword(w, r, alice) }), nil)
	is(t, b.call("code=000000", checkCode), identity.ErrInvalidCredentials)
	assert.Equal(t, "anonymous", b.conversation().Anonymous(), true)
	is(t, b.call("code=123456", checkCode), nil)
	assert.Equal(t, "proved by a code", b.conversation().ProvedWithin("otp", time.Minute), true)
}

func TestAnOrganisationIsSignedOutWhereverItWasChosen(t *testing.T) {
	start(t)
	stays, switches := browser{}, browser{}
	for _, b := range []browser{stays, switches} {
		is(t, b.call("", func(w http.ResponseWriter, r *http.Request) error { return logInTo(w, r, alice, "acme") }), nil)
	}
	is(t, switches.call("", func(w http.ResponseWriter, r *http.Request) error { return switchOrganisation(w, r, "alice", "globex") }), nil)
	assert.Equal(t, "the role", switches.conversation().Identity.HasRole("globex:admin"), true)
	ended, err := signOut(t.Context(), "globex")
	is(t, err, nil)
	assert.Equal(t, "ended", ended, 1)
	assert.Equal(t, "only that browser is signed out", switches.conversation() == nil && stays.conversation() != nil, true)
}

func TestAThirdBrowserIsRefused(t *testing.T) {
	start(t)
	for _, want := range []error{nil, nil, registry.ErrLimit} {
		is(t, browser{}.call("", func(w http.ResponseWriter, r *http.Request) error { return logInBrowser(w, r, alice, 2) }), want)
	}
}

func TestSupportActsAsACustomerAndComesBack(t *testing.T) {
	start(t)
	b, mux := browser{}, http.NewServeMux()
	impersonationRoutes(mux, func(*http.Request) identity.Identity { return identity.Identity{UserID: "bob"} })
	assert.Equal(t, "a visitor", b.post(mux, "/impersonate", ""), http.StatusUnauthorized)
	is(t, b.call(alicesPassword, logIn), nil)
	assert.Equal(t, "support", b.post(mux, "/impersonate", ""), http.StatusOK)
	assert.Equal(t, "the banner", banner(b.conversation()), "alice, you are acting as bob")
	b.post(mux, "/stop", "")
	assert.Equal(t, "afterwards", banner(b.conversation())+b.conversation().Identity.UserID, "alice")
}

func TestEightRequestsRedeemOneRefreshToken(t *testing.T) {
	start(t)
	b, errs := browser{}, make(chan error)
	is(t, b.call(alicesPassword, logIn), nil)
	redeemed.Store(0)
	for range 8 {
		c := b.conversation()
		go func() { errs <- refreshGrant(t.Context(), c) }()
	}
	for range 8 {
		is(t, <-errs, nil)
	}
	assert.Equal(t, "tokens redeemed", redeemed.Load(), 1)
}

func TestAMessageShowsOnce(t *testing.T) {
	start(t)
	b := browser{}
	is(t, b.call(alicesPassword, logIn), nil)
	is(t, saved(t.Context(), b.conversation()), nil)
	for _, want := range []string{"Saved.", ""} {
		text, err := message(t.Context(), b.conversation())
		is(t, err, nil)
		assert.Equal(t, "the message", text, want)
	}
}
