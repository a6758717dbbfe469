package httpsession_test

import (
	"maps"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

const (
	userCookie    = "__Host-rollcall"
	visitorCookie = "__Host-rollcall-visitor"

	cart = registry.Attr[string]("cart")
)

var (
	alice = identity.Identity{UserID: "alice", Roles: []string{"admins"}, Memberships: []identity.Membership{{Type: "manager", Group: "/sales"}}}
	bob   = identity.Identity{UserID: "bob", Memberships: []identity.Membership{{Type: "member", Group: "/sales"}}}

	// brief records a use after one second, which a test on a real server can wait for.
	brief = registry.WithTimeouts(20*time.Second, 0)
)

// app is a Manager, and beside it another instance's registry.
type app struct {
	*httpsession.Manager
	t       *testing.T
	reg     *registry.Registry
	other   *registry.ConversationRegistry
	log     *testenv.Log
	pass    func(time.Duration) // lets Redis's time pass
	wrapped bool                // whether do puts Wrap in front
}

func newApp(t *testing.T, cfg httpsession.Config, open func(registry.Config) *registry.Registry) *app {
	t.Helper()
	a := &app{t: t, log: new(testenv.Log), wrapped: true}
	regCfg := registry.Config{Logger: a.log.Logger(), OpTimeout: testenv.Patience}
	a.reg, a.other = open(regCfg), open(regCfg).Conversations
	a.Manager = assert.Must(httpsession.New(a.reg, cfg))
	return a
}

func onMiniredis(t *testing.T, cfg httpsession.Config) (*app, *registrytest.Server) {
	t.Helper()
	_, server := registrytest.New(t, registry.Config{})
	a := newApp(t, cfg, func(cfg registry.Config) *registry.Registry { return server.NewRegistry(t, cfg) })
	a.pass = server.Advance
	return a, server
}

func onRedis(t *testing.T, cfg httpsession.Config, d redistest.Deployment) *app {
	t.Helper()
	a := newApp(t, cfg, func(cfg registry.Config) *registry.Registry { return assert.Must(registry.New(d.NewClient(t), cfg)) })
	a.pass = func(span time.Duration) {
		master := d.Masters(t)[0]
		now := func() time.Time { return master.Admin().Time(t.Context()).Val() }
		start := now()
		testenv.Eventually(t, "Redis's clock", func() bool { return now().Sub(start) > span })
	}
	return a
}

func onBoth(t *testing.T, cfg httpsession.Config, test func(*testing.T, *app)) {
	t.Parallel()
	t.Run("miniredis", func(t *testing.T) {
		a, _ := onMiniredis(t, cfg)
		test(t, a)
	})
	t.Run("redis", func(t *testing.T) { test(t, onRedis(t, cfg, redistest.Start(t))) })
}

// withAndWithoutWrap is onBoth, with Wrap in front and without.
func withAndWithoutWrap(t *testing.T, cfg httpsession.Config, test func(*testing.T, *app)) {
	t.Parallel()
	for name, wrapped := range map[string]bool{"wrapped": true, "bare": false} {
		t.Run(name, func(t *testing.T) {
			onBoth(t, cfg, func(t *testing.T, a *app) {
				a.wrapped = wrapped
				test(t, a)
			})
		})
	}
}

func tokenIn(j webtest.Jar) registry.Token { return registry.Token(j[userCookie]) }

const (
	justASpare = userCookie + ".spare"
	justALogin = userCookie + " " + justASpare
)

// names lists the jar's cookies, with "spare" for a spare's tag.
func names(j webtest.Jar) string {
	return regexp.MustCompile(`\.\w+`).ReplaceAllString(strings.Join(slices.Sorted(maps.Keys(j)), " "), ".spare")
}

func (a *app) serve(r *http.Request, h http.HandlerFunc) *httptest.ResponseRecorder {
	if a.wrapped {
		return webtest.Serve(a.Wrap(h), r)
	}
	return webtest.Serve(h, r)
}

// do sends a request with j's cookies to h, and gives j the response's.
func (a *app) do(j webtest.Jar, h http.HandlerFunc) *httptest.ResponseRecorder {
	return j.Receive(a.serve(j.Request("/"), h))
}

func (a *app) logIn(j webtest.Jar, who identity.Identity, opts ...registry.Option) (c *registry.Conversation) {
	a.do(j, func(w http.ResponseWriter, r *http.Request) { c = assert.Must(a.Login(w, r, who, opts...)) })
	return c
}

func (a *app) browser(who identity.Identity, opts ...registry.Option) (webtest.Jar, *registry.Conversation) {
	j := webtest.Jar{}
	return j, a.logIn(j, who, opts...)
}

func (a *app) startCart(w http.ResponseWriter, r *http.Request) {
	assert.Check(cart.Set(r.Context(), assert.Must(a.Start(w, r)), "tea"))
}

func (a *app) logOut(w http.ResponseWriter, r *http.Request) { assert.Check(a.Logout(w, r)) }

func whoIs(r *http.Request) string {
	switch c, ok := registry.FromContext(r.Context()); {
	case !ok:
		return "nobody"
	case c.Anonymous():
		return "anonymous"
	default:
		return c.Identity.UserID
	}
}

var sayWho = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = w.Write([]byte(whoIs(r))) })

func (a *app) who(j webtest.Jar) string {
	return webtest.Serve(a.Wrap(sayWho), j.Request("/")).Body.String()
}

// fate is "live", or why the token's conversation ended, or "unknown".
func (a *app) fate(token registry.Token) string {
	_, err := a.other.Peek(a.t.Context(), token)
	if reason, ok := registry.EndReason(err); ok {
		return string(reason)
	} else if err != nil {
		return "unknown"
	}
	return "live"
}

func (a *app) renewed(c *registry.Conversation) bool {
	return assert.Must(a.other.PeekID(a.t.Context(), c.ID)).Expires.After(c.Expires)
}
