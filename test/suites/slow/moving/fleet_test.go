package moving

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

const (
	oldLifetime = 30 * 24 * time.Hour
	cart        = registry.Attr[string]("cart")
)

type finder = func(context.Context, string) (identity.Identity, error)

// library is an app's use of its old session library.
type library interface {
	adoption(finder) httpsession.Adoption
	wrap(http.Handler) http.Handler
	user(*http.Request) (string, error)
	login(w http.ResponseWriter, r *http.Request, user string, at int64) error
	logout(http.ResponseWriter, *http.Request) error
	// renew gives the session another ID.
	renew(http.ResponseWriter, *http.Request) error
	finish(context.Context, *httpsession.Manager) (ended int, _ error)
	putCart(w http.ResponseWriter, r *http.Request, items string) error
}

func findUser(_ context.Context, name string) (identity.Identity, error) {
	if name == "disabled" {
		return identity.Identity{}, identity.ErrDisabled
	}
	return identity.Identity{UserID: strings.ToLower(name), Roles: []string{"member"}}, nil
}

// fleet is an app in the middle of its move. Each instance is a URL.
type fleet struct {
	*testing.T
	// old lacks Rollcall, and last lacks the old library.
	old, moving, moving2, last string
	// admin is an instance that knows nothing of the move.
	admin *registry.ConversationRegistry
	// sessions is that of the latest instance that is moving.
	sessions *httpsession.Manager
	prefix   string
	lib      library
	server   *redistest.Server
	log      *testenv.Log
	// The old instance's /slow reports on loaded that it has read its session, and saves it at resume.
	loaded, resume chan struct{}
}

type opener = func(*testing.T, *redistest.Server) library

func eachLibrary(t *testing.T, cfg registry.Config, test func(*fleet)) {
	among(t, map[string]opener{
		"scs": newSCS, "idling-scs": newIdlingSCS, "released-scs": newReleasedSCS,
		"gorilla": newGorilla, "json-gorilla": newJSONGorilla, "released-gorilla": newReleasedGorilla,
	}, cfg, test)
}

// eachKnownCookie leaves out the recipe that does not tell which cookie is the old library's.
func eachKnownCookie(t *testing.T, test func(*fleet)) {
	among(t, map[string]opener{"idling-scs": newIdlingSCS, "released-scs": newReleasedSCS, "gorilla": newGorilla, "json-gorilla": newJSONGorilla}, registry.Config{}, test)
}

func among(t *testing.T, libraries map[string]opener, cfg registry.Config, test func(*fleet)) {
	t.Parallel()
	server := redistest.Start(t)
	for name, open := range libraries {
		t.Run(name, func(t *testing.T) {
			f := &fleet{T: t, prefix: name, lib: open(t, server), server: server, log: new(testenv.Log), loaded: make(chan struct{}), resume: make(chan struct{})}
			cfg.Prefix, cfg.Logger, cfg.OpTimeout = name, f.log.Logger(), 20*time.Second
			f.admin, f.old = f.registry(cfg).Conversations, f.serve(f.lib.wrap(f.oldRoutes()))
			f.moving, f.moving2 = f.startMoving(cfg, f.lib.adoption(findUser)), f.startMoving(cfg, f.lib.adoption(findUser))
			sessions, err := httpsession.New(f.registry(cfg), httpsession.Config{InsecureHTTP: true})
			assert.OK(t, err)
			f.last = f.serve(sessions.Wrap(f.routes(sessions)))
			test(f)
			if f.log.Contains("in step") {
				t.Error(f.log)
			}
		})
	}
}

// finish is the call of step 2. It checks how many conversations that ends.
func (f *fleet) finish(want int) {
	f.Helper()
	ended, err := f.lib.finish(f.Context(), f.sessions)
	assert.OK(f.T, err)
	assert.Equal(f.T, "the conversations that the finish ended", ended, want)
}

func (f *fleet) registry(cfg registry.Config) *registry.Registry {
	reg, err := registry.New(f.server.NewClient(f), cfg)
	assert.OK(f.T, err)
	return reg
}

func (f *fleet) startMoving(cfg registry.Config, a httpsession.Adoption) string {
	sessions, err := httpsession.NewAdopting(f.Context(), f.registry(cfg), httpsession.Config{InsecureHTTP: true, Bearer: true}, a)
	assert.OK(f.T, err)
	f.sessions = sessions
	mux := http.NewServeMux()
	mux.Handle("/", sessions.Wrap(f.routes(sessions)))
	mux.Handle("/bare/", http.StripPrefix("/bare", f.routes(sessions)))
	return f.serve(f.lib.wrap(mux))
}

func (f *fleet) serve(h http.Handler) string {
	s := httptest.NewServer(h)
	f.Cleanup(s.Close)
	return s.URL
}

type route func(http.ResponseWriter, *http.Request) error

func (h route) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := h(w, r); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
	}
}

func say(w io.Writer, text string, err error) error {
	_, _ = io.WriteString(w, text)
	return err
}

func (f *fleet) oldLogin(w http.ResponseWriter, r *http.Request) error {
	var at int64
	if ago, err := time.ParseDuration(r.FormValue("ago")); err == nil {
		at = time.Now().Add(-ago).UnixMilli()
	}
	return f.lib.login(w, r, r.FormValue("user"), at)
}

func (f *fleet) oldRoutes() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/login", route(f.oldLogin))
	mux.Handle("/logout", route(f.lib.logout))
	mux.Handle("/renew", route(f.lib.renew))
	mux.Handle("/put", route(func(w http.ResponseWriter, r *http.Request) error { return f.lib.putCart(w, r, r.FormValue("items")) }))
	mux.Handle("/who", route(func(w http.ResponseWriter, r *http.Request) error {
		user, err := f.lib.user(r)
		return say(w, user, err)
	}))
	mux.Handle("/slow", route(func(w http.ResponseWriter, r *http.Request) error {
		if _, err := f.lib.user(r); err != nil {
			return err
		}
		f.loaded <- struct{}{}
		<-f.resume
		return f.lib.putCart(w, r, "late")
	}))
	return mux
}

func (f *fleet) routes(sessions *httpsession.Manager) http.Handler {
	current := func(r *http.Request) *registry.Conversation { c, _ := registry.FromContext(r.Context()); return c }
	as := func(r *http.Request) identity.Identity {
		who, _ := findUser(r.Context(), r.FormValue("user"))
		return who
	}
	login := func(w http.ResponseWriter, r *http.Request) error {
		_, err := sessions.Login(w, r, as(r))
		return err
	}
	mux := http.NewServeMux()
	mux.Handle("/login", route(login))
	mux.Handle("/login-both", route(func(w http.ResponseWriter, r *http.Request) error {
		if err := f.oldLogin(w, r); err != nil {
			return err
		}
		return login(w, r)
	}))
	mux.Handle("/login-last", route(func(w http.ResponseWriter, r *http.Request) error {
		return loginToRollcall(w, r, f.lib.adoption(findUser), sessions, as(r))
	}))
	mux.Handle("/password", route(func(w http.ResponseWriter, r *http.Request) error {
		renew := f.lib.renew
		if r.FormValue("ago") != "" { // this app also stores the time anew
			renew = f.oldLogin
		}
		if err := renew(w, r); err != nil {
			return err
		}
		if at := time.Now(); r.FormValue("ago") != "" {
			testenv.Eventually(f, "a later millisecond", func() bool { return time.Since(at) > time.Millisecond })
		}
		return assert.ErrorOf(f.admin.EndUser(r.Context(), current(r).Identity.UserID, current(r).ID))
	}))
	mux.Handle("/rotate", route(func(w http.ResponseWriter, r *http.Request) error { return sessions.Rotate(w, r, 0) }))
	mux.Handle("/put", route(func(_ http.ResponseWriter, r *http.Request) error {
		return cart.Set(r.Context(), current(r), r.FormValue("items"))
	}))
	mux.Handle("/logout", route(sessions.Logout))
	mux.Handle("/step-up", route(func(w http.ResponseWriter, r *http.Request) error {
		_, err := sessions.Reauthenticate(w, r, current(r).Identity)
		return err
	}))
	mux.Handle("/impersonate", route(func(w http.ResponseWriter, r *http.Request) error {
		_, err := sessions.Impersonate(w, r, as(r))
		return err
	}))
	mux.Handle("/token", route(func(w http.ResponseWriter, r *http.Request) error {
		token, err := sessions.Token(w, r)
		return say(w, string(token), err)
	}))
	mux.Handle("/who", route(func(w http.ResponseWriter, r *http.Request) error {
		if c := current(r); !c.Anonymous() {
			return say(w, c.Identity.UserID, nil)
		}
		return nil
	}))
	mux.Handle("/why", route(func(w http.ResponseWriter, r *http.Request) error {
		reason, _ := sessions.EndReason(r)
		return say(w, string(reason), nil)
	}))
	mux.Handle("/cart", route(func(w http.ResponseWriter, r *http.Request) error {
		items, _, err := cart.Get(current(r))
		return say(w, items, err)
	}))
	passed := route(func(w http.ResponseWriter, _ *http.Request) error { return say(w, "passed", nil) })
	mux.Handle("/member", sessions.RequireRole("member")(passed))
	mux.Handle("/recent", sessions.RequireRecentLogin(time.Hour)(passed))
	return mux
}

// conversations checks how many the user has, and returns them.
func (f *fleet) conversations(user string, want int) []*registry.Conversation {
	f.Helper()
	list, err := f.admin.List(f.Context(), user)
	if err != nil || len(list) != want {
		f.Fatalf("%s has %d conversations, want %d: %v", user, len(list), want, err)
	}
	return list
}

// visitor is a browser that uses the fleet. It sends its cookies to every instance, as they differ only in their ports.
type visitor struct {
	*fleet
	browser *webtest.Browser
}

func (f *fleet) visitor() visitor { return visitor{f, webtest.NewBrowser(f.T)} }

// loggedIn returns a browser whose user has logged in on the old instance, at an unknown time.
func (f *fleet) loggedIn(user string) visitor {
	b := f.visitor()
	b.sees(f.old+"/login?user="+user, "")
	return b
}

// loggedInAgo is loggedIn with the time of the login, unless ago is empty.
func (f *fleet) loggedInAgo(user, ago string) visitor {
	b := f.visitor()
	b.sees(f.old+"/login?user="+user+"&ago="+ago, "")
	return b
}

// copied returns another browser, which has all of this one's cookies.
func (b visitor) copied() visitor {
	other := b.visitor()
	site, _ := url.Parse(b.old)
	other.browser.Client.Jar.SetCookies(site, b.browser.Client.Jar.Cookies(site))
	return other
}

// with returns another browser, which has this one's cookies of the given names.
func (b visitor) with(names ...string) visitor {
	other := b.visitor()
	site, _ := url.Parse(b.old)
	for _, c := range b.browser.Client.Jar.Cookies(site) {
		if strings.Contains(" "+strings.Join(names, " ")+" ", " "+c.Name+" ") {
			other.browser.Client.Jar.SetCookies(site, []*http.Cookie{c})
		}
	}
	return other
}

// get returns the page, or the status unless that is 200.
func (b visitor) get(address string, header ...string) (string, []*http.Cookie) {
	switch page, err := b.browser.Try(http.MethodGet, address, "", header...); {
	case err != nil:
		return err.Error(), nil
	case page.Status == http.StatusInternalServerError:
		return "500 " + page.Body, nil
	case page.Status != http.StatusOK:
		return fmt.Sprint(page.Status), nil
	default:
		return page.Body, (&http.Response{Header: page.Header}).Cookies()
	}
}

func (b visitor) sees(address, want string) {
	b.Helper()
	if got, _ := b.get(address); got != want {
		b.Fatalf("%s gave %q, want %q\n%s", address, got, want, b.log)
	}
}

// is checks who the browser's user is on each instance, in turn.
func (b visitor) is(user string, instances ...string) {
	b.Helper()
	for _, instance := range instances {
		b.sees(instance+"/who", user)
	}
}

// during runs act while a request on the old instance holds the session, which it then saves.
func (b visitor) during(act func()) {
	b.Helper()
	answer := make(chan string, 1)
	go func() { page, _ := b.get(b.old + "/slow"); answer <- page }()
	select {
	case <-b.loaded:
	case page := <-answer:
		b.Fatal("the slow request gave ", page)
	}
	func() {
		defer func() { b.resume <- struct{}{} }()
		act()
	}()
	if page := <-answer; page != "" {
		b.Fatal("the slow request gave ", page)
	}
}
