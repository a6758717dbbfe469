package web

import (
	"net/http"
	"net/http/httptest"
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

var (
	alice = identity.Identity{UserID: "alice", Roles: []string{"admins"}}

	// brief records a use after one second, which a test on a real server can wait for.
	brief = registry.WithTimeouts(20*time.Second, 0)
)

// app is a Manager, and beside it another instance's registry.
type app struct {
	*httpsession.Manager
	t     *testing.T
	reg   *registry.Registry
	other *registry.ConversationRegistry
	pass  func(time.Duration) // lets Redis's time pass
}

func newApp(t *testing.T, cfg httpsession.Config, open func(registry.Config) *registry.Registry) *app {
	regCfg := registry.Config{OpTimeout: testenv.Patience}
	reg := open(regCfg)
	return &app{Manager: assert.Must(httpsession.New(reg, cfg)), t: t, reg: reg, other: open(regCfg).Conversations}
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

func (a *app) browser(who identity.Identity, opts ...registry.Option) (webtest.Jar, *registry.Conversation) {
	j, w := webtest.Jar{}, httptest.NewRecorder()
	c := assert.Must(a.Login(w, j.Request("/"), who, opts...))
	j.Receive(w)
	return j, c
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

func (a *app) renewed(c *registry.Conversation) bool {
	return assert.Must(a.other.PeekID(a.t.Context(), c.ID)).Expires.After(c.Expires)
}
