package httpsession_test

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// single is alice, where she may log in only once.
var single = identity.Identity{UserID: "alice", Subject: identity.Subject{SingleLogin: true}}

// dropped is do, for a response that the browser never gets.
func (a *app) dropped(j webtest.Jar, h http.HandlerFunc) *httptest.ResponseRecorder {
	return a.serve(j.Request("/"), h)
}

func (a *app) loggingIn(who identity.Identity, opts ...registry.Option) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if _, err := a.Login(w, r, who, opts...); err != nil {
			a.t.Errorf("Login: %v", err)
		}
	}
}

func (a *app) conversations(user string) int {
	return len(assert.Must(a.other.List(a.t.Context(), user)))
}

func (a *app) cartIn(j webtest.Jar) string {
	c, _ := a.other.Peek(a.t.Context(), tokenIn(j))
	return cartOf(c)
}

// hestiacp 5570
func TestADoubleClickGivesOneConversationWithTheCart(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j := webtest.Jar{}
		a.do(j, a.startCart)
		responses := make([]*httptest.ResponseRecorder, 6)
		responses[0] = a.dropped(j, a.loggingIn(single))
		responses[1] = a.dropped(j, a.loggingIn(single))
		assert.Equal(t, "conversations", a.conversations("alice"), 1)

		k := webtest.Jar{}
		a.do(k, a.startCart)
		var wg sync.WaitGroup
		for i := 2; i < len(responses); i++ {
			wg.Go(func() { responses[i] = a.dropped(k, a.loggingIn(bob)) })
		}
		wg.Wait()
		assert.Equal(t, "conversations after clicks that overlap", a.conversations("bob"), 1)

		for _, w := range responses { // whichever the browser keeps
			kept := webtest.Jar{}
			kept.Receive(w)
			assert.Equal(t, "the cart", a.cartIn(kept), "tea")
		}
	})
}

func TestADoubleClickOfSomeoneWhoHadALoginLocksNobodyOut(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j, _ := a.browser(single)
		a.dropped(j, a.loggingIn(single))
		a.do(j, a.loggingIn(single))
		assert.Equal(t, "user", a.who(j), "alice")
		assert.Equal(t, "conversations", a.conversations("alice"), 1)
	})
}

func TestOnlyTheSameUserTakesOverALoginAndOnlyWhileItIsUnused(t *testing.T) {
	a, server := onMiniredis(t, httpsession.Config{})
	j := webtest.Jar{}
	a.do(j, a.startCart)
	a.dropped(j, a.loggingIn(single))
	before := maps.Clone(j)

	thief := webtest.Jar{visitorCookie: j[visitorCookie]}
	a.logIn(thief, bob)
	assert.Equal(t, "another user's cart", a.cartIn(thief), "")

	server.Advance(31 * time.Second)
	a.do(j, a.loggingIn(single))
	assert.Equal(t, "the cart of a later try", a.cartIn(j), "tea")

	server.Advance(31 * time.Second)
	a.do(before, func(w http.ResponseWriter, r *http.Request) {
		assert.Is(t, "a try after the login was used", assert.ErrorOf(a.Login(w, r, single)), registry.ErrLimit)
	})
	a.logIn(before, alice)
	assert.Equal(t, "and its cart, with no limit", a.cartIn(before), "")
}

func TestEitherTokenOfADoubleClickCanBeRotatedAndThenBothAreGone(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j, first := webtest.Jar{}, webtest.Jar{}
		a.do(j, a.startCart)
		first.Receive(a.dropped(j, a.loggingIn(alice)))
		a.do(j, a.loggingIn(alice))
		second := tokenIn(j)
		a.do(j, func(w http.ResponseWriter, r *http.Request) { assert.Check(a.Rotate(w, r, 0)) })
		assert.Equal(t, "the cart", a.cartIn(j), "tea")
		assert.Equal(t, "the first token", a.fate(tokenIn(first)), "unknown")
		assert.Equal(t, "the second token", a.fate(second), "unknown")
	})
}

func TestASecondClickThatUnticksRememberMeIsNotRemembered(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j := webtest.Jar{}
		a.do(j, a.startCart)
		a.dropped(j, func(w http.ResponseWriter, r *http.Request) { assert.Must(a.Remember(w, r, single, 720*time.Hour)) })
		a.do(j, a.loggingIn(single))
		assert.Equal(t, "the cart", a.cartIn(j), "tea")
		w := a.do(j, func(w http.ResponseWriter, r *http.Request) { assert.Check(a.Rotate(w, r, 0)) })
		assert.Equal(t, "the cookie's life", webtest.Cookies(w)[0].MaxAge, 0)
	})
}

// express-session 568
func TestAfterALostRotationItsUserCanLogInAgainAndAnotherUsersLoginLeavesIt(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j, _ := a.browser(single)
		a.dropped(j, func(w http.ResponseWriter, r *http.Request) { assert.Check(a.Rotate(w, r, 0)) })
		assert.Equal(t, "user", a.who(j), "nobody")

		a.logIn(webtest.Jar{userCookie: j[userCookie]}, bob)
		assert.Equal(t, "conversations after bob's login with the old token", a.conversations("alice"), 1)

		a.do(j, a.loggingIn(single))
		assert.Equal(t, "user", a.who(j), "alice")
	})
}
