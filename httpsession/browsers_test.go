package httpsession_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// sending returns a request with several cookies of one name.
func sending(name string, values ...string) *http.Request {
	r := webtest.Jar{}.Request("/")
	r.Header.Set("Cookie", name+"="+strings.Join(values, "; "+name+"="))
	return r
}

func (a *app) endedToken() string {
	j, c := a.browser(bob)
	assert.Check(a.other.End(a.t.Context(), c.ID))
	return j[userCookie]
}

// express-session 881
func TestTheLiveCookieCountsAmongStaleOnes(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j, _ := a.browser(single)
		live, stale := j[userCookie], a.endedToken()
		for what, values := range map[string][]string{
			"after an ended one":  {stale, live},
			"before an ended one": {live, stale},
			"after many":          {a.endedToken(), a.endedToken(), a.endedToken(), a.endedToken(), stale, live},
			"among junk":          {"", "a", "b", "c", "d", live, "e", "f", "g", "h"},
			"in quotes":           {`"` + live + `"`},
		} {
			assert.Equal(t, what, webtest.Serve(a.Wrap(sayWho), sending(userCookie, values...)).Body.String(), "alice")
		}
		a.serve(sending(userCookie, stale, live), a.loggingIn(single))
		assert.Equal(t, "after a login", a.fate(tokenIn(j)), "replaced")

		visitor := webtest.Jar{}
		a.do(visitor, a.startCart)
		assert.Equal(t, "a visitor", webtest.Serve(a.Wrap(sayWho), sending(visitorCookie, stale, visitor[visitorCookie])).Body.String(), "anonymous")
	})
}

func TestOfTwoLiveCookiesNeitherOutlastsALoginOrALogout(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		for what, h := range map[string]http.HandlerFunc{"login": a.loggingIn(single), "logout": a.logOut} {
			assert.Check(a.reg.Identities.Unregister(t.Context(), "alice"))
			first, _ := a.browser(bob)
			second, _ := a.browser(single)
			a.serve(sending(userCookie, first[userCookie], second[userCookie]), h)
			assert.Equal(t, "after a "+what, a.who(first)+" "+a.who(second), "nobody nobody")
		}
	})
}

func TestCookiesParseAsNetHTTPParsesThem(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{})
	j, _ := a.browser(alice)
	random, found := rand.New(rand.NewPCG(1, 2)), 0
	noise := func() string {
		return []string{"", "", "", "", " ", "\t", `"`, `"`, ";", "=", ",", "x", "é", "a=b; "}[random.IntN(14)]
	}
	for range 2000 {
		r := webtest.Jar{}.Request("/")
		r.Header["Cookie"] = []string{noise(), noise() + userCookie + noise() + "=" + noise() + j[userCookie] + noise() + noise()}
		want := "nobody"
		if c, err := r.Cookie(userCookie); err == nil && c.Value == j[userCookie] {
			want, found = "alice", found+1
		}
		assert.Equal(t, r.Header["Cookie"][1], webtest.Serve(a.Wrap(sayWho), r).Body.String(), want)
	}
	assert.Equal(t, "some headers had the cookie", found > 20, true)
}

// gofish 405
func TestALogoutThatArrivedIsFinishedThoughTheSocketIsClosed(t *testing.T) {
	t.Parallel()
	a := onRedis(t, httpsession.Config{}, redistest.Start(t))
	upstream := assert.Must(a.WrapUpstream(container("carol")))
	for what, h := range map[string]http.Handler{
		"bare": http.HandlerFunc(a.logOut), "behind a guard": a.RequireLogin(http.HandlerFunc(a.logOut)), "upstream": upstream(http.HandlerFunc(a.logOut)),
	} {
		j, c := a.browser(alice)
		if what == "upstream" {
			a.through(container("carol"), "/")
			c = assert.Must(a.other.PeekKey(t.Context(), sessionID))
		}
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			<-r.Context().Done()
			h.ServeHTTP(w, r)
		}))
		conn := assert.Must(net.Dial("tcp", server.Listener.Addr().String()))
		assert.Must(fmt.Fprintf(conn, "POST /logout HTTP/1.1\r\nHost: app\r\nContent-Length: 0\r\nCookie: %s=%s\r\n\r\n", userCookie, j[userCookie]))
		assert.Check(conn.Close())
		testenv.Eventually(t, "the logout, "+what, func() bool {
			_, err := a.other.PeekID(t.Context(), c.ID)
			return errors.Is(err, registry.ErrNotFound)
		})
		server.Close()
	}
}

func TestALoginWhoseClientHangsUpLeavesNoSeatThatNobodyCanReach(t *testing.T) {
	server := redistest.Start(t)
	var hangUp context.CancelFunc
	a := newApp(t, httpsession.Config{}, func(cfg registry.Config) *registry.Registry {
		cfg.OnRegister = func(context.Context, *registry.Conversation) { hangUp() }
		return assert.Must(registry.New(server.NewClient(t), cfg))
	})
	logIn := func(j webtest.Jar) {
		var ctx context.Context
		ctx, hangUp = context.WithCancel(t.Context())
		defer hangUp()
		a.serve(j.Request("/").WithContext(ctx), func(w http.ResponseWriter, r *http.Request) { _, _ = a.Login(w, r, single) })
	}
	logIn(webtest.Jar{})
	assert.Equal(t, "conversations of a client that has nothing to repeat", a.conversations("alice"), 0)

	j := webtest.Jar{}
	a.do(j, a.startCart)
	logIn(j)
	a.do(j, a.loggingIn(single))
	assert.Equal(t, "the cart, at the next try", a.cartIn(j), "tea")
}

// better-auth 932
func TestABearerHeaderThatOpensNothingHidesNoCookieFromAChange(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{Bearer: true}, func(t *testing.T, a *app) {
		with := func(bearer string, j webtest.Jar, h http.HandlerFunc) {
			r := j.Request("/")
			r.Header.Set("Authorization", "Bearer "+bearer)
			j.Receive(a.serve(r, h))
		}
		for _, bearer := range []string{"null", "", a.endedToken()} {
			j := webtest.Jar{}
			a.do(j, a.startCart)
			with(bearer, j, func(w http.ResponseWriter, r *http.Request) {
				assert.Equal(t, "Start's cart", cartOf(assert.Must(a.Start(w, r))), "tea")
			})
			with(bearer, j, a.loggingIn(alice))
			assert.Equal(t, "the cart after a login", a.cartIn(j), "tea")
			token := tokenIn(j)
			with(bearer, j, a.logOut)
			assert.Equal(t, "after a logout", a.fate(token), "logout")
			assert.Equal(t, "cookies left", len(j), 0)
		}
		j, _ := a.browser(alice)
		script, _ := a.browser(bob)
		with(script[userCookie], j, a.logOut)
		assert.Equal(t, "after a live token's logout", a.who(j)+" "+a.who(script), "alice nobody")
	})
}

func TestAKeyThatWasDroppedRenewsNothingAndTheUserCanLogInAgain(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	under := func(key byte) *app {
		ring := assert.Must(codec.NewKeyRing(codec.Key{ID: string(key), Secret: assert.Must(codec.NewSecret(bytes.Repeat([]byte{key}, 32)))}))
		return newApp(t, httpsession.Config{}, func(cfg registry.Config) *registry.Registry {
			cfg.KeyRing = ring
			return assert.Must(registry.New(server.NewClient(t), cfg))
		})
	}
	before, after := under('1'), under('2')
	j, c := before.browser(single, brief)
	k, _ := before.browser(identity.Identity{UserID: "bob", Subject: single.Subject})
	onRedis(t, httpsession.Config{}, server).pass(time.Second)

	assert.Equal(t, "user", after.who(j), "nobody")
	assert.Equal(t, "renewed", before.renewed(c), false)
	assert.Equal(t, "the log names the cause", after.log.Count("not in the key ring") > 0, true)
	after.do(j, after.loggingIn(single))
	assert.Equal(t, "user after a login", after.who(j), "alice")
	token := tokenIn(k)
	after.do(k, after.logOut)
	assert.Equal(t, "after a logout", before.fate(token), "logout")
}

func TestBehindUpstreamARecentLoginIsJudgedByWhenTheUserAuthenticated(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		status := func(session string, at time.Time) int {
			u := container("alice")
			u.MaxAge = time.Hour
			u.Login = func(*http.Request) (httpsession.UpstreamLogin, bool) {
				return httpsession.UpstreamLogin{SessionID: session, UserID: "alice", At: at}, true
			}
			return webtest.Serve(assert.Must(a.WrapUpstream(u))(a.RequireRecentLogin(5*time.Minute)(sayWho)), webtest.Jar{}.Request("/")).Code
		}
		assert.Equal(t, "at an unknown time", status("1", time.Time{}), http.StatusUnauthorized)
		assert.Equal(t, "long before the conversation began", status("2", time.Now().Add(-10*time.Minute)), http.StatusUnauthorized)
		assert.Equal(t, "again, in that upstream session", status("2", time.Now()), http.StatusOK)
		assert.Equal(t, "just before it began", status("3", time.Now().Add(-time.Minute)), http.StatusOK)
	})
}

func TestARememberedCookieAndItsConversationEndTogether(t *testing.T) {
	a, server := onMiniredis(t, httpsession.Config{})
	remember := func(idle, lifetime time.Duration) (webtest.Jar, time.Duration) {
		j := webtest.Jar{}
		w := a.do(j, func(w http.ResponseWriter, r *http.Request) {
			assert.Must(a.Remember(w, r, alice, 720*time.Hour, registry.WithTimeouts(idle, lifetime)))
		})
		return j, time.Duration(webtest.Cookies(w)[0].MaxAge) * time.Second
	}
	_, life := remember(0, 24*time.Hour)
	assert.Equal(t, "the cookie of a shorter lifetime", life, 24*time.Hour)
	j, life := remember(time.Hour, 0)
	assert.Equal(t, "the cookie", life, 720*time.Hour)
	for range 15 {
		server.Advance(59 * time.Minute)
		assert.Equal(t, "in use", a.who(j), "alice")
	}
	server.Advance(time.Hour)
	assert.Equal(t, "after an idle hour", a.who(j), "nobody")
}

// spring-security 10828
func TestACartThatALoginDidNotSeeIsGoneAfterTheLogout(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j := webtest.Jar{}
		a.do(j, a.startCart)
		j.Receive(a.serve(webtest.Jar{}.Request("/"), a.loggingIn(alice))) // from another site, without the cookies
		a.do(j, a.logOut)
		assert.Equal(t, "after the logout", a.who(j), "nobody")
	})
}

func TestANilConversationHasNoAge(t *testing.T) {
	c, _ := registry.FromContext(t.Context())
	assert.Equal(t, "age", c.Age(), 0)
}
