package httpsession_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func TestAVisitorCostsNoCallAndAUserOneRead(t *testing.T) {
	t.Parallel()
	proxy := redistest.StartProxy(t, redistest.Start(t))
	a := onRedis(t, httpsession.Config{}, proxy)
	for _, j := range []webtest.Jar{{}, {"theme": "dark"}, {userCookie: "not a token"}} {
		assert.Equal(t, "user", a.who(j), "nobody")
		assert.Equal(t, "headers", len(a.do(j, a.logOut).Header()), 0)
	}
	assert.Equal(t, "commands for visitors", proxy.Count(), 0)

	j, _ := a.browser(alice)
	a.who(j) // the first use is recorded
	reads, scripts := proxy.Count("HGETALL"), proxy.Count("EVAL", "EVALSHA")
	nested := a.Wrap(a.Wrap(a.RequireLogin(a.RequireRole("admins")(sayWho))))
	assert.Equal(t, "user", webtest.Serve(nested, j.Request("/")).Body.String(), "alice")
	assert.Equal(t, "reads", proxy.Count("HGETALL")-reads, 1)
	assert.Equal(t, "scripts", proxy.Count("EVAL", "EVALSHA")-scripts, 0)
}

func TestTheCookieIsFoundAmongOthers(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{})
	j, _ := a.browser(alice)
	pair := userCookie + "=" + j[userCookie]
	for lines, want := range map[string]string{
		"a=b; " + pair + "; c=d":                  "alice",
		`;;json={"a": 1};=;` + pair:               "alice",
		"a=b\n" + pair:                            "alice",
		pair + "; " + userCookie + "=x":           "alice",
		"x" + pair:                                "nobody",
		"a=" + pair:                               "nobody",
		strings.ToLower(userCookie) + pair[15:]:   "nobody",
		visitorCookie + "=" + j[userCookie]:       "nobody",
		pair[:len(pair)-4] + "AAAA":               "nobody",
		userCookie + "=" + j[userCookie] + "\x00": "nobody",
	} {
		r := webtest.Jar{}.Request("/")
		r.Header["Cookie"] = strings.Split(lines, "\n")
		assert.Equal(t, lines, webtest.Serve(a.Wrap(sayWho), r).Body.String(), want)
	}
}

func TestWrapKeepsTheRequestsContext(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{})
	j, _ := a.browser(alice)
	type key struct{}
	ctx, cancel := context.WithCancel(context.WithValue(t.Context(), key{}, "kept"))
	defer cancel()
	a.serve(j.Request("/").WithContext(ctx), func(_ http.ResponseWriter, r *http.Request) {
		child, stop := context.WithCancel(r.Context())
		defer stop()
		cancel()
		assert.Equal(t, "value", child.Value(key{}), "kept")
		assert.Equal(t, "error", child.Err(), context.Canceled)
		assert.Equal(t, "token printed", strings.Contains(fmt.Sprintf("%+v", r.Context()), j[userCookie]), false)
	})
}

func TestAnUploadLeavesNoTemporaryFile(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{})
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	r := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(
		"--b\r\nContent-Disposition: form-data; name=f; filename=f\r\n\r\ncontent\r\n--b--\r\n"))
	r.Header.Set("Content-Type", "multipart/form-data; boundary=b")
	a.serve(r, func(_ http.ResponseWriter, r *http.Request) {
		assert.Check(r.ParseMultipartForm(0))
		assert.Equal(t, "files during the request", len(assert.Must(os.ReadDir(dir))), 1)
	})
	assert.Equal(t, "files after it", len(assert.Must(os.ReadDir(dir))), 0)
}

func TestBearerTokensAreAnOption(t *testing.T) {
	onBoth(t, httpsession.Config{Bearer: true}, func(t *testing.T, a *app) {
		var token registry.Token
		a.do(webtest.Jar{}, func(w http.ResponseWriter, r *http.Request) {
			if _, err := a.Token(w, r); !errors.Is(err, registry.ErrNotFound) {
				t.Errorf("a visitor's token: %v", err)
			}
			assert.Must(a.Login(w, r, alice))
			token = assert.Must(a.Token(w, r))
		})
		j, _ := a.browser(bob)
		with := func(header string) *http.Request {
			r := j.Request("/")
			r.Header.Set("Authorization", header)
			return r
		}
		assert.Equal(t, "a token", a.serve(with("bearer  "+string(token)), sayWho).Body.String(), "alice")
		assert.Equal(t, "a bad token", a.serve(with("Bearer x"), sayWho).Body.String(), "nobody")
		assert.Equal(t, "another scheme", a.serve(with("Basic eDp5"), sayWho).Body.String(), "bob")
		cookiesOnly := assert.Must(httpsession.New(a.reg, httpsession.Config{}))
		assert.Equal(t, "by default", webtest.Serve(cookiesOnly.Wrap(sayWho), with("Bearer "+string(token))).Body.String(), "bob")

		j.Receive(a.serve(with("Bearer "+string(token)), a.logOut))
		assert.Equal(t, "the token after logout", a.fate(token), "logout")
		assert.Equal(t, "the cookie beside it", a.who(j), "bob")
	})
}

func TestAPollUnderARouterWideWrapDoesNotRenew(t *testing.T) {
	cfg := httpsession.Config{NoRenew: func(r *http.Request) bool { return r.URL.Path == "/api/poll" }}
	onBoth(t, cfg, func(t *testing.T, a *app) {
		router := a.Wrap(http.StripPrefix("/api", a.RequireLogin(sayWho)))
		j, c := a.browser(alice, brief)
		a.pass(1100 * time.Millisecond)
		assert.Equal(t, "poller", webtest.Serve(router, j.Request("/api/poll")).Body.String(), "alice")
		assert.Equal(t, "renewed by a poll", a.renewed(c), false)
		webtest.Serve(router, j.Request("/api/page"))
		assert.Equal(t, "renewed by a page", a.renewed(c), true)
	})
}

func TestALongPollThatFinishesLateDoesNotMoveTheDeadlineBack(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j, first := a.browser(alice, brief)
		var newer time.Time
		a.do(j, func(_ http.ResponseWriter, r *http.Request) {
			a.pass(1100 * time.Millisecond)
			a.who(j)
			newer = assert.Must(a.other.Peek(t.Context(), tokenIn(j))).Expires
			c, _ := registry.FromContext(r.Context())
			assert.Check(cart.Set(r.Context(), c, "late"))
		})
		assert.Equal(t, "renewed by the newer request", newer.After(first.Expires), true)
		assert.Equal(t, "deadline", assert.Must(a.other.Peek(t.Context(), tokenIn(j))).Expires, newer)
	})
}

func TestASlowRequestCannotWriteAfterALogout(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j, _ := a.browser(alice)
		token := tokenIn(j)
		a.do(j, func(_ http.ResponseWriter, r *http.Request) {
			a.do(j, a.logOut)
			c, _ := registry.FromContext(r.Context())
			assert.Equal(t, "write refused", errors.Is(cart.Set(r.Context(), c, "late"), registry.ErrNotFound), true)
		})
		assert.Equal(t, "fate", a.fate(token), "logout")
	})
}

func TestTheAppLearnsWhyALoginEnded(t *testing.T) {
	a, server := onMiniredis(t, httpsession.Config{})
	why := func(j webtest.Jar) (reason registry.Reason) {
		a.do(j, func(w http.ResponseWriter, r *http.Request) {
			assert.Must(a.Start(w, r))
			reason, _ = a.EndReason(r)
		})
		return reason
	}
	revoked, _ := a.browser(alice)
	idle, _ := a.browser(bob)
	assert.Equal(t, "while live", why(revoked), "")
	assert.Must(a.other.EndUser(t.Context(), "alice"))
	assert.Equal(t, "revoked", why(revoked), registry.ReasonRevoked)
	assert.Equal(t, "beside an anonymous conversation", why(revoked), registry.ReasonRevoked)
	server.Advance(31 * time.Minute)
	assert.Equal(t, "idle", why(idle), registry.ReasonIdle)
}

func TestAnOutageGives503AndKeepsTheCookie(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	healthy := onRedis(t, httpsession.Config{}, server)
	j, _ := healthy.browser(alice)
	log := new(testenv.Log)
	reg := assert.Must(registry.New(server.NewClient(t), registry.Config{OpTimeout: 50 * time.Millisecond, Logger: log.Logger()}))
	standard := assert.Must(httpsession.New(reg, httpsession.Config{LoginURL: "/login"}))
	custom := assert.Must(httpsession.New(reg, httpsession.Config{Unavailable: func(w http.ResponseWriter, _ *http.Request, err error) {
		assert.Equal(t, "cause", errors.Is(err, registry.ErrUnavailable), true)
		w.WriteHeader(http.StatusBadGateway)
	}}))

	server.Pause(t)
	for name, h := range map[string]http.Handler{
		"Wrap": standard.Wrap(sayWho), "guard": standard.RequireLogin(sayWho), "ForwardAuth": custom.ForwardAuth(nil),
		"WrapUpstream": assert.Must(standard.WrapUpstream(container("alice")))(sayWho),
	} {
		w := j.Receive(webtest.Serve(h, j.Request("/")))
		assert.Equal(t, name, w.Code, http.StatusServiceUnavailable)
		assert.Equal(t, name+" caching", w.Header().Get("Cache-Control"), "no-store")
	}
	assert.Equal(t, "replaced answer", webtest.Serve(custom.Wrap(sayWho), j.Request("/")).Code, http.StatusBadGateway)
	assert.Equal(t, "a visitor", webtest.Serve(standard.Wrap(sayWho), webtest.Jar{}.Request("/")).Code, http.StatusOK)
	w := httptest.NewRecorder()
	_, err := standard.Login(w, j.Request("/"), bob)
	assert.Equal(t, "Login", errors.Is(err, registry.ErrUnavailable), true)
	assert.Equal(t, "Logout", errors.Is(standard.Logout(w, j.Request("/")), registry.ErrUnavailable), true)
	j.Receive(w)

	server.Resume(t)
	assert.Equal(t, "afterwards", healthy.who(j), "alice")
	assert.Equal(t, "lines logged", log.Count("cannot tell who"), 5)
	assert.Equal(t, "token logged", log.Contains(j[userCookie]), false)
}

func TestAFailedLogoutKeepsTheCookie(t *testing.T) {
	a, server := onMiniredis(t, httpsession.Config{})
	j, _ := a.browser(alice)
	a.do(j, func(w http.ResponseWriter, r *http.Request) {
		server.SetUnavailable(true)
		assert.Equal(t, "Logout", errors.Is(a.Logout(w, r), registry.ErrUnavailable), true)
		server.SetUnavailable(false)
	})
	assert.Equal(t, "user", a.who(j), "alice")
}

func TestADamagedConversationIsNoneAndANewerOneIs503(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	a := onRedis(t, httpsession.Config{}, server)
	withHeader := func(header string) webtest.Jar {
		j, c := a.browser(alice)
		keys := assert.Must(server.Admin().Keys(t.Context(), "*"+string(c.ID)[2:]).Result())
		assert.Check(server.Admin().HSet(t.Context(), keys[0], "m", header).Err())
		return j
	}
	j := withHeader("garbage")
	assert.Equal(t, "user", a.who(j), "nobody")
	assert.Equal(t, "logged", a.log.Contains("a damaged conversation"), true)
	a.logIn(j, alice)
	assert.Equal(t, "after a new login", a.who(j), "alice")

	assert.Equal(t, "newer format", a.do(withHeader("99 1"), sayWho).Code, http.StatusServiceUnavailable)
}

func TestOnlyAResponseThatSetsTheCookieIsUncacheable(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j := webtest.Jar{}
		caching := func(h http.HandlerFunc) string {
			w := a.do(j, func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Cache-Control", "public, max-age=60")
				w.Header().Set("CDN-Cache-Control", "max-age=600")
				h(w, r)
			})
			w.Header().Del("Set-Cookie")
			w.Header().Del("Content-Type")
			return fmt.Sprint(w.Header())
		}
		const private, untouched = "map[Cache-Control:[no-store]]", "map[Cache-Control:[public, max-age=60] Cdn-Cache-Control:[max-age=600]]"
		assert.Equal(t, "a visitor", caching(sayWho), untouched)
		assert.Equal(t, "Start", caching(a.startCart), private)
		assert.Equal(t, "Start again", caching(a.startCart), untouched)
		assert.Equal(t, "Login", caching(func(w http.ResponseWriter, r *http.Request) { assert.Must(a.Login(w, r, alice)) }), private)
		assert.Equal(t, "a user", caching(sayWho), untouched)
		assert.Equal(t, "Rotate", caching(func(w http.ResponseWriter, r *http.Request) { assert.Check(a.Rotate(w, r, 0)) }), private)
		assert.Equal(t, "Logout", caching(a.logOut), private)
	})
}

// BenchmarkWrap shows what Wrap adds to a Get.
func BenchmarkWrap(b *testing.B) {
	reg := assert.Must(registry.New(redistest.Start(b).NewClient(b), registry.Config{}))
	token, _, err := reg.Conversations.Create(b.Context(), alice)
	assert.Check(err)
	h := assert.Must(httpsession.New(reg, httpsession.Config{})).Wrap(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	w, user, visitor := httptest.NewRecorder(), webtest.Jar{"a": "b", userCookie: string(token), userCookie + ".12345678": string(token)}.Request("/"), webtest.Jar{"a": "b"}.Request("/")
	run := func(name string, f func()) {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				f()
			}
		})
	}
	run("Get alone", func() { assert.Must(reg.Conversations.Get(user.Context(), token)) })
	run("user", func() { h.ServeHTTP(w, user) })
	run("visitor", func() { h.ServeHTTP(w, visitor) })
}
