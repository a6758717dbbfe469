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
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestAVisitorCostsNoCallAndAUserOneRead(t *testing.T) {
	t.Parallel()
	proxy := redistest.StartProxy(t, redistest.Start(t))
	a := onRedis(t, httpsession.Config{}, proxy)
	for _, j := range []jar{{}, {"theme": "dark"}, {userCookie: "not a token"}} {
		equal(t, "user", a.who(j), "nobody")
		equal(t, "headers", len(a.do(j, a.logOut).Header()), 0)
	}
	equal(t, "commands for visitors", proxy.Count(), 0)

	j, _ := a.browser(alice)
	reads, scripts := proxy.Count("HGETALL"), proxy.Count("EVAL", "EVALSHA")
	nested := a.Wrap(a.Wrap(a.RequireLogin(a.RequireRole("admins")(sayWho))))
	equal(t, "user", serve(nested, j.request("/")).Body.String(), "alice")
	equal(t, "reads", proxy.Count("HGETALL")-reads, 1)
	equal(t, "scripts", proxy.Count("EVAL", "EVALSHA")-scripts, 0)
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
		r := jar{}.request("/")
		r.Header["Cookie"] = strings.Split(lines, "\n")
		equal(t, lines, serve(a.Wrap(sayWho), r).Body.String(), want)
	}
}

func TestWrapKeepsTheRequestsContext(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{})
	j, _ := a.browser(alice)
	type key struct{}
	ctx, cancel := context.WithCancel(context.WithValue(t.Context(), key{}, "kept"))
	defer cancel()
	a.serve(j.request("/").WithContext(ctx), func(_ http.ResponseWriter, r *http.Request) {
		child, stop := context.WithCancel(r.Context())
		defer stop()
		cancel()
		equal(t, "value", child.Value(key{}), "kept")
		equal(t, "error", child.Err(), context.Canceled)
		equal(t, "token printed", strings.Contains(fmt.Sprintf("%+v", r.Context()), j[userCookie]), false)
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
		check(r.ParseMultipartForm(0))
		equal(t, "files during the request", len(must(os.ReadDir(dir))), 1)
	})
	equal(t, "files after it", len(must(os.ReadDir(dir))), 0)
}

func TestBearerTokensAreAnOption(t *testing.T) {
	onBoth(t, httpsession.Config{Bearer: true}, func(t *testing.T, a *app) {
		var token registry.Token
		a.do(jar{}, func(w http.ResponseWriter, r *http.Request) {
			if _, err := a.Token(w, r); !errors.Is(err, registry.ErrNotFound) {
				t.Errorf("a visitor's token: %v", err)
			}
			must(a.Login(w, r, alice))
			token = must(a.Token(w, r))
		})
		j, _ := a.browser(bob)
		with := func(header string) *http.Request {
			r := j.request("/")
			r.Header.Set("Authorization", header)
			return r
		}
		equal(t, "a token", a.serve(with("bearer  "+string(token)), sayWho).Body.String(), "alice")
		equal(t, "a bad token", a.serve(with("Bearer x"), sayWho).Body.String(), "nobody")
		equal(t, "another scheme", a.serve(with("Basic eDp5"), sayWho).Body.String(), "bob")
		cookiesOnly := must(httpsession.New(a.reg, httpsession.Config{}))
		equal(t, "by default", serve(cookiesOnly.Wrap(sayWho), with("Bearer "+string(token))).Body.String(), "bob")

		j.receive(a.serve(with("Bearer "+string(token)), a.logOut))
		equal(t, "the token after logout", a.fate(token), "logout")
		equal(t, "the cookie beside it", a.who(j), "bob")
	})
}

func TestAPollUnderARouterWideWrapDoesNotRenew(t *testing.T) {
	cfg := httpsession.Config{NoRenew: func(r *http.Request) bool { return r.URL.Path == "/api/poll" }}
	onBoth(t, cfg, func(t *testing.T, a *app) {
		router := a.Wrap(http.StripPrefix("/api", a.RequireLogin(sayWho)))
		j, c := a.browser(alice, brief)
		a.pass(1100 * time.Millisecond)
		equal(t, "poller", serve(router, j.request("/api/poll")).Body.String(), "alice")
		equal(t, "renewed by a poll", a.renewed(c), false)
		serve(router, j.request("/api/page"))
		equal(t, "renewed by a page", a.renewed(c), true)
	})
}

func TestALongPollThatFinishesLateDoesNotMoveTheDeadlineBack(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j, first := a.browser(alice, brief)
		var newer time.Time
		a.do(j, func(_ http.ResponseWriter, r *http.Request) {
			a.pass(1100 * time.Millisecond)
			a.who(j)
			newer = must(a.other.Peek(t.Context(), j.token())).Expires
			c, _ := registry.FromContext(r.Context())
			check(cart.Set(r.Context(), c, "late"))
		})
		equal(t, "renewed by the newer request", newer.After(first.Expires), true)
		equal(t, "deadline", must(a.other.Peek(t.Context(), j.token())).Expires, newer)
	})
}

func TestASlowRequestCannotWriteAfterALogout(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j, _ := a.browser(alice)
		token := j.token()
		a.do(j, func(_ http.ResponseWriter, r *http.Request) {
			a.do(j, a.logOut)
			c, _ := registry.FromContext(r.Context())
			equal(t, "write refused", errors.Is(cart.Set(r.Context(), c, "late"), registry.ErrNotFound), true)
		})
		equal(t, "fate", a.fate(token), "logout")
	})
}

func TestTheAppLearnsWhyALoginEnded(t *testing.T) {
	a, server := onMiniredis(t, httpsession.Config{})
	why := func(j jar) (reason registry.Reason) {
		a.do(j, func(w http.ResponseWriter, r *http.Request) {
			must(a.Start(w, r))
			reason, _ = a.EndReason(r)
		})
		return reason
	}
	revoked, _ := a.browser(alice)
	idle, _ := a.browser(bob)
	equal(t, "while live", why(revoked), "")
	must(a.other.EndUser(t.Context(), "alice"))
	equal(t, "revoked", why(revoked), registry.ReasonRevoked)
	equal(t, "beside an anonymous conversation", why(revoked), registry.ReasonRevoked)
	server.Advance(31 * time.Minute)
	equal(t, "idle", why(idle), registry.ReasonIdle)
}

func TestAnOutageGives503AndKeepsTheCookie(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	healthy := onRedis(t, httpsession.Config{}, server)
	j, _ := healthy.browser(alice)
	log := new(testenv.Log)
	reg := must(registry.New(server.NewClient(t), registry.Config{OpTimeout: 50 * time.Millisecond, Logger: log.Logger()}))
	standard := must(httpsession.New(reg, httpsession.Config{LoginURL: "/login"}))
	custom := must(httpsession.New(reg, httpsession.Config{Unavailable: func(w http.ResponseWriter, _ *http.Request, err error) {
		equal(t, "cause", errors.Is(err, registry.ErrUnavailable), true)
		w.WriteHeader(http.StatusBadGateway)
	}}))

	server.Pause(t)
	for name, h := range map[string]http.Handler{
		"Wrap": standard.Wrap(sayWho), "guard": standard.RequireLogin(sayWho), "ForwardAuth": custom.ForwardAuth(nil),
		"WrapUpstream": must(standard.WrapUpstream(container("alice")))(sayWho),
	} {
		w := j.receive(serve(h, j.request("/")))
		equal(t, name, w.Code, http.StatusServiceUnavailable)
		equal(t, name+" caching", w.Header().Get("Cache-Control"), "no-store")
	}
	equal(t, "replaced answer", serve(custom.Wrap(sayWho), j.request("/")).Code, http.StatusBadGateway)
	equal(t, "a visitor", serve(standard.Wrap(sayWho), jar{}.request("/")).Code, http.StatusOK)
	w := httptest.NewRecorder()
	_, err := standard.Login(w, j.request("/"), bob)
	equal(t, "Login", errors.Is(err, registry.ErrUnavailable), true)
	equal(t, "Logout", errors.Is(standard.Logout(w, j.request("/")), registry.ErrUnavailable), true)
	j.receive(w)

	server.Resume(t)
	equal(t, "afterwards", healthy.who(j), "alice")
	equal(t, "lines logged", log.Count("cannot tell who"), 5)
	equal(t, "token logged", log.Contains(j[userCookie]), false)
}

func TestAFailedLogoutKeepsTheCookie(t *testing.T) {
	a, server := onMiniredis(t, httpsession.Config{})
	j, _ := a.browser(alice)
	a.do(j, func(w http.ResponseWriter, r *http.Request) {
		server.SetUnavailable(true)
		equal(t, "Logout", errors.Is(a.Logout(w, r), registry.ErrUnavailable), true)
		server.SetUnavailable(false)
	})
	equal(t, "user", a.who(j), "alice")
}

func TestADamagedConversationIsNoneAndANewerOneIs503(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	a := onRedis(t, httpsession.Config{}, server)
	withHeader := func(header string) jar {
		j, c := a.browser(alice)
		keys := must(server.Admin().Keys(t.Context(), "*"+string(c.ID)[2:]).Result())
		check(server.Admin().HSet(t.Context(), keys[0], "m", header).Err())
		return j
	}
	j := withHeader("garbage")
	equal(t, "user", a.who(j), "nobody")
	equal(t, "logged", a.log.Contains("a damaged conversation"), true)
	a.logIn(j, alice)
	equal(t, "after a new login", a.who(j), "alice")

	equal(t, "newer format", a.do(withHeader("99 1"), sayWho).Code, http.StatusServiceUnavailable)
}

func TestOnlyAResponseThatSetsTheCookieIsUncacheable(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j := jar{}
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
		equal(t, "a visitor", caching(sayWho), untouched)
		equal(t, "Start", caching(a.startCart), private)
		equal(t, "Start again", caching(a.startCart), untouched)
		equal(t, "Login", caching(func(w http.ResponseWriter, r *http.Request) { must(a.Login(w, r, alice)) }), private)
		equal(t, "a user", caching(sayWho), untouched)
		equal(t, "Rotate", caching(func(w http.ResponseWriter, r *http.Request) { check(a.Rotate(w, r, 0)) }), private)
		equal(t, "Logout", caching(a.logOut), private)
	})
}

// BenchmarkWrap shows what Wrap adds to a Get.
func BenchmarkWrap(b *testing.B) {
	reg := must(registry.New(redistest.Start(b).NewClient(b), registry.Config{}))
	token, _, err := reg.Conversations.Create(b.Context(), alice)
	check(err)
	h := must(httpsession.New(reg, httpsession.Config{})).Wrap(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	w, user, visitor := httptest.NewRecorder(), jar{"a": "b", userCookie: string(token)}.request("/"), jar{"a": "b"}.request("/")
	run := func(name string, f func()) {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				f()
			}
		})
	}
	run("Get alone", func() { must(reg.Conversations.Get(user.Context(), token)) })
	run("user", func() { h.ServeHTTP(w, user) })
	run("visitor", func() { h.ServeHTTP(w, visitor) })
}
