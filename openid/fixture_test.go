package openid_test

import (
	"cmp"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// app is two instances behind one address, which take requests in turn. The package's handlers
// are under /auth, and see neither that prefix nor the Host, as behind a proxy.
type app struct {
	t         *testing.T
	url       string
	reg       *registry.Registry
	sessions  *httpsession.Manager
	client    *openid.Client
	log       testenv.Log
	instances []http.Handler
}

func newApp(t *testing.T) *app {
	a := &app{t: t}
	var requests atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Host = "upstream"
		a.instances[requests.Add(1)%2].ServeHTTP(w, r)
	}))
	t.Cleanup(server.Close)
	a.url = server.URL
	return a
}

// backend makes an instance's Registry.
type backend func(registry.Config) *registry.Registry

func onRedis(t *testing.T, server *redistest.Server) backend {
	return func(cfg registry.Config) *registry.Registry {
		reg, err := registry.New(server.NewClient(t), cfg)
		assert.OK(t, err)
		return reg
	}
}

func onMiniredis(t *testing.T) (backend, *registrytest.Server) {
	_, server := registrytest.New(t, registry.Config{})
	return func(cfg registry.Config) *registry.Registry { return server.NewRegistry(t, cfg) }, server
}

func (a *app) start(newRegistry backend, cfg openid.Config) {
	cfg.RedirectURL, cfg.InsecureHTTP = a.url+"/auth/callback", true
	cfg.HTTPClient = cmp.Or(cfg.HTTPClient, &http.Client{Timeout: testenv.Patience, Transport: &http.Transport{DisableKeepAlives: true}})
	for range 2 {
		reg := newRegistry(registry.Config{Logger: a.log.Logger(), OpTimeout: testenv.Patience})
		sessions, err := httpsession.New(reg, httpsession.Config{InsecureHTTP: true, LoginURL: "/auth/login"})
		assert.OK(a.t, err)
		client, err := openid.New(reg, sessions, cfg)
		assert.OK(a.t, err)
		a.reg, a.sessions, a.client = reg, sessions, client
		a.instances = append(a.instances, routes(sessions, client))
	}
}

const cart = registry.Attr[string]("cart")

func routes(sessions *httpsession.Manager, client *openid.Client) http.Handler {
	auth, mux := http.NewServeMux(), http.NewServeMux()
	auth.HandleFunc("/login", client.Login)
	auth.HandleFunc("/callback", client.Callback)
	auth.HandleFunc("/logout", client.Logout)
	auth.HandleFunc("/backchannel", client.BackChannelLogout)
	auth.HandleFunc("/frontchannel", client.FrontChannelLogout)
	mux.Handle("/auth/", http.StripPrefix("/auth", auth))

	page := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if c, _ := registry.FromContext(r.Context()); !c.Anonymous() {
			fmt.Fprint(w, c.ID)
		}
	})
	mux.Handle("/", sessions.Wrap(page))
	mux.Handle("/private/", sessions.RequireLogin(page))
	mux.Handle("/recent", sessions.RequireRecentLogin(10*time.Minute)(page))
	handle := func(path string, do func(http.ResponseWriter, *http.Request) (*registry.Conversation, error)) {
		mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
			if _, err := do(w, r); err != nil {
				http.Error(w, err.Error(), http.StatusInternalServerError)
			}
		})
	}
	handle("/cart", func(w http.ResponseWriter, r *http.Request) (*registry.Conversation, error) {
		c, err := sessions.Start(w, r)
		if err != nil {
			return nil, err
		}
		return c, cart.Set(r.Context(), c, "tea")
	})
	handle("/password", func(w http.ResponseWriter, r *http.Request) (*registry.Conversation, error) {
		return sessions.Login(w, r, identity.Identity{UserID: r.FormValue("user")})
	})
	handle("/impersonate", func(w http.ResponseWriter, r *http.Request) (*registry.Conversation, error) {
		return sessions.Impersonate(w, r, identity.Identity{UserID: r.FormValue("user")})
	})
	return mux
}

// conversation returns the browser's login, or nil.
func (a *app) conversation(b *webtest.Browser) *registry.Conversation {
	a.t.Helper()
	id := a.want(http.StatusOK, b.Get(a.url)).Body
	if id == "" {
		return nil
	}
	c, err := a.reg.Conversations.PeekID(a.t.Context(), registry.ID(id))
	assert.OK(a.t, err)
	return c
}

// wantUser checks who each browser is logged in as; "" is nobody.
func (a *app) wantUser(want string, browsers ...*webtest.Browser) {
	a.t.Helper()
	for i, b := range browsers {
		got := ""
		if c := a.conversation(b); c != nil {
			got = c.Identity.UserID
		}
		if got != want {
			a.t.Errorf("browser %d is logged in as %q, want %q", i, got, want)
		}
	}
}

func (a *app) want(status int, page webtest.Page) webtest.Page {
	a.t.Helper()
	if page.Status != status {
		a.t.Fatalf("%s gave %d, want %d: %s\n%s", page.URL.Path, page.Status, status, page.Body, a.log.String())
	}
	return page
}

func (a *app) wantLogged(text string) {
	a.t.Helper()
	if !a.log.Contains(text) {
		a.t.Errorf("the log lacks %q:\n%s", text, a.log.String())
	}
}

// stored counts the conversations in Redis, anonymous ones too.
func (a *app) stored() (n int) {
	a.t.Helper()
	for _, err := range a.reg.Conversations.All(a.t.Context()) {
		assert.OK(a.t, err)
		n++
	}
	return n
}

func (a *app) cookies(b *webtest.Browser, prefix string) (found []*http.Cookie) {
	for _, cookie := range b.Client.Jar.Cookies(a.parse(a.url)) {
		if strings.HasPrefix(cookie.Name, prefix) {
			found = append(found, cookie)
		}
	}
	return found
}

func (a *app) parse(address string) *url.URL {
	a.t.Helper()
	u, err := url.Parse(address)
	assert.OK(a.t, err)
	return u
}

func wantCart(t *testing.T, c *registry.Conversation, want string) {
	t.Helper()
	if got, _, err := cart.Get(c); got != want || err != nil {
		t.Errorf("the cart has %q, %v; want %q", got, err, want)
	}
}
