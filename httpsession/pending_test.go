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

const pendingCookie = userCookie + "-pending"

var errWrongCode = errors.New("wrong code")

func (a *app) begin(j webtest.Jar, who identity.Identity, remember time.Duration) (token registry.Token) {
	a.do(j, func(w http.ResponseWriter, r *http.Request) {
		token = assert.Must(a.BeginLogin(w, r, who, remember, byPassword))
	})
	return token
}

// entering sends a second factor, which is right unless verdict says otherwise.
func (a *app) entering(verdict, want error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_, err := a.CompleteLogin(w, r, func(p *registry.Conversation) (identity.Identity, error) { return p.Identity, verdict }, byCode)
		if !errors.Is(err, want) {
			a.t.Errorf("CompleteLogin gave %v, want %v", err, want)
		}
	}
}

func TestAPendingLoginPassesNoGuardAndThenKeepsTheCartAndRememberMe(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j := webtest.Jar{}
		a.do(j, a.startCart)
		token := a.begin(j, single, month)
		assert.Equal(t, "meanwhile", a.who(j), "anonymous")
		assert.Equal(t, "its token in the login's cookie", a.who(webtest.Jar{userCookie: string(token)}), "nobody")
		a.do(j, func(w http.ResponseWriter, r *http.Request) {
			assert.Equal(t, "the pending user", assert.Must(a.PendingLogin(w, r)).Identity.UserID, "alice")
		})
		a.do(j, a.entering(errWrongCode, errWrongCode))

		a.dropped(j, a.entering(nil, nil))
		a.dropped(j, a.entering(errWrongCode, errWrongCode))
		w := a.do(j, a.entering(nil, nil))
		assert.Equal(t, "conversations after a double click", a.conversations("alice"), 1)
		assert.Equal(t, "the cart", a.cartIn(j), "tea")
		assert.Equal(t, "remembered", lastsAMonth(w, userCookie), true)
		assert.Equal(t, "both factors", a.passes(a.RequireMethod("pwd", time.Minute), j) && a.passes(a.RequireMethod("otp", time.Minute), j), true)
		assert.Equal(t, "cookies", names(j), justALogin)
	})
}

func TestAPendingLoginEndsWithItsTriesOrALogout(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j := webtest.Jar{}
		a.do(j, a.entering(nil, registry.ErrNotFound))
		a.begin(j, alice, 0)
		for range 5 {
			a.do(j, a.entering(errWrongCode, errWrongCode))
		}
		a.do(j, a.entering(nil, registry.ErrNoMoreTries))
		a.do(j, a.logOut)
		assert.Equal(t, "the cookie of one with no tries left", j[pendingCookie], "")

		a.begin(j, alice, 0)
		kept := maps.Clone(j)
		a.do(j, a.logOut)
		assert.Equal(t, "its cookie", j[pendingCookie], "")
		a.do(kept, a.entering(nil, registry.ErrNotFound))
		assert.Equal(t, "conversations", a.conversations("alice"), 0)
	})
}

func TestABearerClientCompletesALoginWithThePendingToken(t *testing.T) {
	onBoth(t, httpsession.Config{Bearer: true}, func(t *testing.T, a *app) {
		r := webtest.Jar{}.Request("/")
		r.Header.Set("Authorization", "Bearer "+string(a.begin(webtest.Jar{}, alice, 0)))
		assert.Equal(t, "a guard", webtest.Serve(a.RequireLogin(sayWho), r).Code, http.StatusUnauthorized)
		a.serve(r, func(w http.ResponseWriter, r *http.Request) {
			a.entering(nil, nil)(w, r)
			assert.Equal(t, "the new token", a.fate(assert.Must(a.Token(w, r))), "live")
		})
	})
}
