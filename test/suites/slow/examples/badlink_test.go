//go:build unix

package examples

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/suites/slow/chromium"
)

// late runs h at once, and holds its response back until release is called.
func late(t *testing.T, h http.Handler) (_ http.Handler, served chan struct{}, release func()) {
	served, released := make(chan struct{}), make(chan struct{})
	release = sync.OnceFunc(func() { close(released) })
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h.ServeHTTP(w, r) // it writes too little to be sent before this returns
		close(served)
		select {
		case <-released:
		case <-t.Context().Done():
		}
	}), served, release
}

func next(b chromium.Tab, events <-chan string) string {
	select {
	case event := <-events:
		return event
	case <-b.Ctx.Done():
		return "nothing"
	}
}

func waitFor(b chromium.Tab, expression string) {
	b.T.Helper()
	testenv.Eventually(b.T, expression, func() bool {
		text, _ := chromedp.Run(b.Ctx, chromedp.Evaluate[string]("String("+expression+")")) // it fails between two pages
		return text == "true"
	})
}

func TestTheMiddlewareInChromium(t *testing.T) {
	t.Parallel()
	tab := chromium.Start(t)
	open := func(b chromium.Tab, s shop) string {
		site := serveAs(b.T, "www.shop", s.sessions.Wrap(s))
		b.Do(chromedp.Navigate(site))
		return site
	}

	tab.Scene("a response that comes after the grace takes no login away", func(b chromium.Tab) {
		s := newShop(b.T, httpsession.Config{})
		switching := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			c, _ := registry.FromContext(r.Context())
			assert.Must(s.sessions.SetIdentity(w, r, c.Identity))
		})
		slow, served, release := late(b.T, switching)
		s.Handle("POST /slow", slow)
		s.Handle("POST /quick", thenHome(func(w http.ResponseWriter, r *http.Request) error {
			switching(w, r)
			return nil
		}))
		open(b, s)
		b.Follow("#add")
		b.Follow("#login")
		b.Value(`fetch("/slow", {method: "POST"}).then(() => window.slow = true)`)
		<-served
		b.Value(`document.body.insertAdjacentHTML("beforeend", '<iframe name="tab"></iframe><form method="post" action="/quick" target="tab" id="quick"></form>')`)
		b.Value(`quick.submit()`)
		waitFor(b, `frames.tab.document.getElementById("state") != null`)
		s.redis.Advance(time.Minute)
		release()
		waitFor(b, "window.slow")
		b.Do(chromedp.Reload())
		b.Sees("#state", "user=erin cart=tea.")
	})

	tab.Scene("two first requests each start a conversation", func(b chromium.Tab) {
		s := newShop(b.T, httpsession.Config{})
		var both sync.WaitGroup
		both.Add(2)
		s.HandleFunc("POST /set/{name}", func(w http.ResponseWriter, r *http.Request) {
			assert.Check(registry.Attr[bool](r.PathValue("name")).Set(r.Context(), assert.Must(s.sessions.Start(w, r)), true))
			both.Done()
			both.Wait()
		})
		s.HandleFunc("GET /names", func(w http.ResponseWriter, r *http.Request) {
			fmt.Fprint(w, "<!doctype html>", assert.Must(s.sessions.Start(w, r)).AttributeNames())
		})
		site := open(b, s)
		b.Value(`Promise.all(["a", "b"].map(name => fetch("/set/" + name, {method: "POST"}))).then(() => window.done = true)`)
		waitFor(b, "window.done")
		b.Do(chromedp.Navigate(site + "/names"))
		b.Sees("body", "[a b]")
	})

	tab.Scene("Back after a logout shows no page of the user's", func(b chromium.Tab) {
		for _, c := range []struct {
			guarded bool
			steps   int
		}{{true, 1}, {true, 2}, {false, 1}, {false, 2}} {
			s, shown := newShop(b.T, httpsession.Config{LoginURL: "/public"}), make(chan string, 2)
			// The page says when it is on the screen, as the driver loses track of one that Back has restored.
			var page http.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				c, _ := registry.FromContext(r.Context())
				fmt.Fprintf(w, `<!doctype html><a href="/">Home</a><form method="post" action="/logout"><button id="logout">Sign out</button></form>
<script>onpageshow = () => fetch("/shown/%t", {method: "POST"})</script>`, !c.Anonymous())
			})
			s.HandleFunc("POST /shown/{user}", func(_ http.ResponseWriter, r *http.Request) { shown <- r.PathValue("user") })
			if s.Handle("GET /public", page); c.guarded {
				page = s.sessions.RequireLogin(page)
			}
			s.Handle("GET /account", page)
			site := open(b, s)
			b.Follow("#login")
			b.Do(chromedp.Navigate(site + "/account"))
			assert.Equal(b.T, "the page is the user's", next(b, shown), "true")
			if c.steps == 2 {
				b.Follow("a")
			}
			b.Follow("#logout")
			b.Value(fmt.Sprintf("setTimeout(() => history.go(-%d))", c.steps)) // or the page may go before it has answered
			assert.Equal(b.T, fmt.Sprintf("it is so after Back, with %+v", c), next(b, shown), "false")
		}
	})

	tab.Scene("nor does it show the page of an impersonation that has run out", func(b chromium.Tab) {
		s, shown := newShop(b.T, httpsession.Config{}), make(chan string, 2)
		s.Handle("GET /act", thenHome(func(w http.ResponseWriter, r *http.Request) error {
			return assert.ErrorOf(s.sessions.Impersonate(w, r, identity.Identity{UserID: "frank"}, registry.WithTimeouts(0, time.Minute)))
		}))
		s.HandleFunc("GET /account", func(w http.ResponseWriter, r *http.Request) {
			c, _ := registry.FromContext(r.Context())
			fmt.Fprintf(w, `<!doctype html><a href="/">Home</a><script>onpageshow = () => fetch("/shown/%s")</script>`, c.Identity.UserID)
		})
		s.HandleFunc("GET /shown/{user}", func(_ http.ResponseWriter, r *http.Request) { shown <- r.PathValue("user") })
		site := open(b, s)
		b.Follow("#login")
		b.Do(chromedp.Navigate(site+"/act"), chromedp.Navigate(site+"/account"))
		assert.Equal(b.T, "the page's user", next(b, shown), "frank")
		s.redis.Advance(2 * time.Minute)
		b.Follow("a")
		b.Value("setTimeout(() => history.back())")
		assert.Equal(b.T, "after Back", next(b, shown), "erin")
	})

	tab.Scene("a sibling's form and WebSocket have no conversation", func(b chromium.Tab) {
		s, sockets := newShop(b.T, httpsession.Config{}), make(chan string, 1)
		s.Handle("POST /pay", s.sessions.RequireLogin(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "paid") })))
		s.HandleFunc("GET /socket", func(_ http.ResponseWriter, r *http.Request) {
			c, _ := registry.FromContext(r.Context())
			sockets <- fmt.Sprint("cookies: ", len(r.Cookies()) > 0, ", a user: ", !c.Anonymous())
		})
		site := open(b, s)
		b.Follow("#login")
		connect := `new WebSocket("` + strings.Replace(site, "https", "wss", 1) + `/socket")`
		b.Value(connect)
		assert.Equal(b.T, "its own", next(b, sockets), "cookies: true, a user: true")
		b.Do(chromedp.Navigate(servePage(b.T, "blog.shop", `<form method="post" action="`+site+`/pay"><button>Win</button></form>`)))
		b.Value(connect)
		assert.Equal(b.T, "the sibling's", next(b, sockets), "cookies: true, a user: false")
		b.Follow("button")
		b.Sees("body", "Forbidden")
	})
}
