//go:build unix

package examples

import (
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
	"github.com/rollcall/rollcall/test/suites/slow/chromium"
)

const (
	markInterval = 5 * time.Minute
	proofCookie  = "__Host-rollcall-device"
)

// watchedShop is a shop on a site of its own, which notes how it has answered.
type watchedShop struct {
	shop
	url string

	mu      sync.Mutex
	answers []string // such as "POST /cart 303"
}

type statusWriter struct {
	http.ResponseWriter
	status int
}

func (w *statusWriter) WriteHeader(status int) {
	w.status = status
	w.ResponseWriter.WriteHeader(status)
}

// openShop puts front, unless it is nil, between the browser and the shop.
func openShop(b chromium.Tab, cfg httpsession.Config, front func(http.Handler) http.Handler) *watchedShop {
	s := &watchedShop{shop: newShop(b.T, cfg)}
	s.HandleFunc("GET /why", func(w http.ResponseWriter, r *http.Request) {
		reason, _ := s.sessions.EndReason(r)
		fmt.Fprintf(w, `<p id="state">reason=%s.`, reason) //nolint:gosec // it is one of a few words
	})
	h := s.handler()
	if front != nil {
		h = front(h)
	}
	s.url = serveAs(b.T, fmt.Sprintf("www.shop%.4x", sha256.Sum256([]byte(b.T.Name()))), http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		noted := &statusWriter{w, http.StatusOK}
		h.ServeHTTP(noted, r)
		s.mu.Lock()
		defer s.mu.Unlock()
		s.answers = append(s.answers, fmt.Sprint(r.Method, " ", r.URL.Path, " ", noted.status))
	}))
	b.Do(chromedp.Navigate(s.url))
	return s
}

func (s *watchedShop) count(answer string) (n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, given := range s.answers {
		if given == answer {
			n++
		}
	}
	return n
}

func (s *watchedShop) shows(b chromium.Tab, path, want string) {
	b.T.Helper()
	b.Do(chromedp.Navigate(s.url + path))
	b.Sees("#state", want)
}

func (s *watchedShop) cookies(b chromium.Tab) []*network.Cookie {
	return assert.Must(chromedp.Call(b.Ctx, network.GetCookies, network.GetCookiesParams{URLs: []string{s.url}})).Cookies
}

// copyTo gives another browser the cookies, without their ends.
func (s *watchedShop) copyTo(thief, owner chromium.Tab) {
	for _, c := range s.cookies(owner) {
		assert.Must(chromedp.Call(thief.Ctx, network.SetCookie, network.SetCookieParams{Name: c.Name, Value: c.Value, URL: s.url, Path: "/", Secure: new(true), HTTPOnly: new(true)}))
	}
}

// pass moves Redis's clock. The browser's own stays behind, so its proof is deleted in place of expiring.
func (s *watchedShop) pass(b chromium.Tab, d time.Duration) {
	s.redis.Advance(d)
	assert.Must(chromedp.Call(b.Ctx, network.DeleteCookies, network.DeleteCookiesParams{Name: proofCookie, URL: s.url}))
}

func (s *watchedShop) awaitBinding(b chromium.Tab) {
	b.T.Helper()
	testenv.Eventually(b.T, "a registration", func() bool { return s.count("POST "+httpsession.DevicePath+" 200") > 0 })
	refreshes := s.count("POST " + httpsession.DevicePath + " 403")
	testenv.Eventually(b.T, "the browser to keep its key", func() bool { // which it does a moment after the answer
		s.pass(b, 0)
		b.Value(`fetch("/")`)
		return s.count("POST "+httpsession.DevicePath+" 403") > refreshes
	})
	s.shows(b, "/", "user=erin")
}

func TestMarksInChromium(t *testing.T) {
	t.Parallel()
	tab, other := chromium.Start(t), chromium.Start(t)
	detecting := httpsession.Config{DetectTheft: markInterval}

	tab.Scene("a copied jar is caught", func(b chromium.Tab) {
		s, thief := openShop(b, detecting, nil), chromium.Tab{T: b.T, Ctx: other.Ctx}
		b.Follow("#login")
		s.copyTo(thief, b)
		s.shows(thief, "/", "user=erin")
		for range 5 {
			s.redis.Advance(markInterval)
			b.Do(chromedp.Navigate(s.url))
			thief.Do(chromedp.Navigate(s.url))
		}
		s.shows(thief, "/", "user= ")
		s.shows(b, "/why", "reason=stolen.")
	})

	tab.Scene("a slow link with reloads is not", func(b chromium.Tab) {
		// The first try at each page is never answered. The answers to /slow arrive after later ones.
		held, served := make(chan struct{}), make(chan struct{}, 100)
		s := openShop(b, detecting, func(h http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				switch h.ServeHTTP(w, r); { // it writes too little to be sent before this returns
				case r.URL.Path == "/slow":
					served <- struct{}{}
					select {
					case <-held:
					case <-b.T.Context().Done():
					}
				case r.URL.RawQuery == "lost":
					served <- struct{}{}
					<-r.Context().Done()
					served <- struct{}{}
				}
			})
		})
		b.Follow("#login")
		for round := range 12 {
			s.redis.Advance(markInterval / 2)
			b.Value(fmt.Sprintf(`fetch("/slow?%d", {keepalive: true})`, round))
			testenv.Receive(b.T, "the slow request", served)
			b.Value(`window.old = true, setTimeout(() => location.href = "/?lost")`)
			testenv.Receive(b.T, "the page that is lost", served)
			b.Do(chromedp.Stop())
			testenv.Receive(b.T, "the browser to give it up", served)
			b.Value(`setTimeout(() => location.reload())`)
			waitFor(b, `!window.old && document.readyState == "complete"`)
			b.Sees("#state", "user=erin")
			for range round % 2 * 2 {
				select {
				case held <- struct{}{}:
				case <-b.Ctx.Done():
				}
			}
		}
		s.shows(b, "/", "user=erin")
		marks := 0
		for _, c := range s.cookies(b) {
			marks += strings.Count(c.Name, "-mark.")
		}
		assert.Equal(b.T, "it has a few marks", marks >= 2 && marks <= 8, true)
	})

	tab.Scene("a script of a trusted origin follows the redirect of forward auth", func(b chromium.Tab) {
		cfg, page := detecting, servePage(b.T, "www.company", "")
		cfg.CrossOrigin = http.NewCrossOriginProtection()
		assert.OK(b.T, cfg.CrossOrigin.AddTrustedOrigin(page))
		s, verdicts := newShop(b.T, cfg), make(chan int, 10)
		api := serveAs(b.T, "api.company", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path != "/orders" {
				s.handler().ServeHTTP(w, r)
				return
			}
			r.Header.Set("X-Forwarded-Method", r.Method)
			verdict := webtest.Serve(s.sessions.ForwardAuth(nil), r)
			if verdicts <- verdict.Code; verdict.Code != http.StatusOK {
				maps.Copy(w.Header(), verdict.Header())
			} else { // as the app does
				w.Header().Set("Access-Control-Allow-Origin", page)
				w.Header().Set("Access-Control-Allow-Credentials", "true")
			}
			w.WriteHeader(verdict.Code)
		}))
		b.Do(chromedp.Navigate(api))
		b.Follow("#login")
		b.Do(chromedp.Navigate(page))
		s.redis.Advance(markInterval * 2 / 5) // too little for an icon to get the mark
		b.Value(`fetch("` + api + `/orders", {credentials: "include"}).then(r => window.got = r.ok)`)
		waitFor(b, "window.got")
		assert.Equal(b.T, "the verdicts", fmt.Sprint(<-verdicts, len(verdicts)), "307 1")
	})

	tab.Scene("a redirected POST keeps its body, and acts once", func(b chromium.Tab) {
		arrived, goOn := make(chan struct{}, 100), make(chan struct{})
		s := openShop(b, detecting, func(h http.Handler) http.Handler {
			return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.URL.Path == "/order" {
					arrived <- struct{}{}
					select {
					case <-goOn:
					case <-b.T.Context().Done():
					}
				}
				h.ServeHTTP(w, r)
			})
		})
		orders := make(chan string, 8)
		s.Handle("POST /order", s.sessions.RequireLogin(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			body := assert.Must(io.ReadAll(r.Body))
			orders <- fmt.Sprintf("%s %d %.8s", r.URL.RawQuery, len(body), body)
		})))
		b.Follow("#login")
		b.Value(`document.body.insertAdjacentHTML("beforeend", '<iframe name="tab"></iframe><form method="post" action="/order?form" target="tab" id="order"><input name="item" value="tea"></form>')`)
		b.Value(`order.submit(), fetch("/order?script", {method: "POST", body: "x".repeat(4 << 20)})`)
		for range 2 {
			testenv.Receive(b.T, "an order on its way", arrived)
		}
		for range 6 {
			s.redis.Advance(markInterval / 2)
			b.Value(`window.done = false, fetch("/").then(() => window.done = true)`)
			waitFor(b, "window.done")
		}
		close(goOn)
		got := map[string]bool{testenv.Receive(b.T, "an order", orders): true, testenv.Receive(b.T, "the other", orders): true}
		assert.Equal(b.T, "the orders", fmt.Sprint(got), "map[form 8 item=tea:true script 4194304 xxxxxxxx:true]")
		s.shows(b, "/", "user=erin")
		assert.Equal(b.T, "redirects, and further orders", fmt.Sprint(s.count("POST /order 307"), len(orders)), "2 0")
	})
}

func TestBindingInChromium(t *testing.T) {
	t.Parallel()
	tab, other := chromium.StartWithDeviceKeys(t), chromium.StartWithDeviceKeys(t)
	binding := httpsession.Config{BindDevice: true}
	const refreshed = "POST " + httpsession.DevicePath + " 200"

	tab.Scene("it registers and refreshes, and the copy dies", func(b chromium.Tab) {
		s, thief := openShop(b, binding, nil), chromium.Tab{T: b.T, Ctx: other.Ctx}
		b.Follow("#login")
		s.awaitBinding(b)
		s.copyTo(thief, b)
		s.shows(thief, "/", "user=erin")
		s.redis.Advance(10 * time.Minute)
		s.shows(thief, "/", "user= ")

		before := s.count(refreshed)
		s.shows(b, "/", "user=erin") // with a proof that is out of date
		s.pass(b, 10*time.Minute)
		b.Follow("#add")
		b.Sees("#state", "user=erin cart=tea.")
		assert.Equal(b.T, "refreshes", s.count(refreshed)-before, 2)
	})

	tab.Scene("a link from another site refreshes too", func(b chromium.Tab) {
		s := openShop(b, binding, nil)
		b.Follow("#login")
		s.awaitBinding(b)
		b.Do(chromedp.Navigate(servePage(b.T, "mail", `<a id="link" href="`+s.url+`">shop</a>`)))
		s.pass(b, 10*time.Minute)
		b.Follow("#link")
		b.Sees("#state", "user=erin")
		s.pass(b, 10*time.Minute)
		s.shows(b, "/", "user=erin")
	})

	tab.Scene("a login that another site leads to is bound at the next request", func(b chromium.Tab) {
		s := openShop(b, binding, nil)
		s.Handle("GET /callback", thenHome(func(w http.ResponseWriter, r *http.Request) error {
			return assert.ErrorOf(s.sessions.Login(w, r, identity.Identity{UserID: "erin"}))
		}))
		b.Do(chromedp.Navigate(servePage(b.T, "provider", `<a id="link" href="`+s.url+`/callback">back</a>`)))
		b.Follow("#link")
		b.Follow("#add")
		s.awaitBinding(b)
	})

	tab.Scene("a fault of Redis ends no binding", func(b chromium.Tab) {
		s := openShop(b, binding, nil)
		b.Follow("#login")
		s.awaitBinding(b)
		s.pass(b, 10*time.Minute)
		s.redis.SetUnavailable(true)
		b.Value(`fetch("/").then(r => window.status503 = r.status == 503)`)
		waitFor(b, "window.status503")
		assert.Equal(b.T, "a refresh has failed", s.count("POST "+httpsession.DevicePath+" 503") > 0, true)
		s.redis.SetUnavailable(false)
		s.shows(b, "/", "user=erin")
	})

	tab.Scene("a second login gets a key of its own", func(b chromium.Tab) {
		s := openShop(b, binding, nil)
		b.Follow("#login")
		s.awaitBinding(b)
		b.Follow("#logout")
		s.shows(b, "/", "user= ")
		b.Follow("#login")
		testenv.Eventually(b.T, "a proof", func() bool { return strings.Contains(fmt.Sprint(namesOf(s.cookies(b))), proofCookie) })
		s.awaitBinding(b)
		s.pass(b, 10*time.Minute)
		s.shows(b, "/", "user=erin")
		assert.Equal(b.T, "conversations", len(assert.Must(s.reg.Conversations.List(b.Ctx, "erin"))), 1)
	})
}

func namesOf(cookies []*network.Cookie) (names []string) {
	for _, c := range cookies {
		names = append(names, c.Name)
	}
	return names
}
