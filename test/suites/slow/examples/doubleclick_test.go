//go:build unix

package examples

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// slowLink is a proxy that holds the answer to one form until the next form has been
// answered. Forms go to the instances in turn.
type slowLink struct {
	URL            string
	armed          atomic.Bool
	sent, answered atomic.Int32 // forms, since it was armed
	release        chan struct{}
}

func startSlowLink(t *testing.T, instances ...string) *slowLink {
	l := &slowLink{release: make(chan struct{})}
	counts := func(r *http.Request) bool { return r.Method == http.MethodPost && l.armed.Load() }
	server := httptest.NewServer(&httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			turn := 0
			if counts(r.In) {
				turn = int(l.sent.Add(1)) % len(instances)
			}
			to, _ := url.Parse(instances[turn])
			r.SetURL(to)
		},
		ModifyResponse: func(resp *http.Response) error {
			if !counts(resp.Request) {
				return nil
			}
			switch l.answered.Add(1) {
			case 1:
				select {
				case <-l.release:
				case <-t.Context().Done():
				}
			case 2:
				close(l.release)
			}
			return nil
		},
	})
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	l.URL = server.URL
	return l
}

// doubleClick clicks again once the app has acted on the first click, and waits for the next page.
func (b browser) doubleClick(l *slowLink, id string) {
	b.t.Helper()
	b.do(chromedp.ScrollIntoView(chromedp.CSS("#" + id)))
	// By position, as Chromium answers no query about a page that it is leaving.
	inside := func(edge string) float64 {
		at, err := strconv.ParseFloat(b.value(`document.getElementById("`+id+`").getBoundingClientRect().`+edge), 64)
		assert.OK(b.t, err)
		return at + 10
	}
	click := chromedp.MouseClickXY(inside("left"), inside("top"))
	l.armed.Store(true)
	b.do(click)
	testenv.Eventually(b.t, "the app to answer the first click", func() bool { return l.answered.Load() == 1 })
	_, err := chromedp.RunResponse(b.ctx, click)
	assert.OK(b.t, err)
	if n := l.answered.Load(); n != 2 {
		b.t.Fatalf("the form was answered %d times", n)
	}
	l.armed.Store(false)
}

func doubleClickScenes(chromium browser) {
	chromium.scene("a double click on sign in with no cookie under singleLogin", func(b browser) {
		p := startOnRedis(b.t, "--config", configWithSingleLogin(b.t))
		link := startSlowLink(b.t, p.first, p.second)
		b.do(chromedp.Navigate(link.URL))
		b.fill("#name", "bob")
		b.fill("#password", "builder")
		b.doubleClick(link, "login")
		b.sees("h1", "Hello, bob")
		wantConversations(b.t, p.reg, "bob", 1)
	})

	chromium.scene("a double click on sign in with a cart", func(b browser) {
		s := newShop(b.t, httpsession.Config{InsecureHTTP: true})
		server := httptest.NewServer(s.handler())
		b.t.Cleanup(server.Close)
		link := startSlowLink(b.t, server.URL)
		b.do(chromedp.Navigate(link.URL))
		b.follow("#add")
		b.doubleClick(link, "login")
		b.sees("body", "user=erin cart=tea.")
		wantConversations(b.t, s.reg, "erin", 1)
	})

	p := startOnRedis(chromium.t)

	chromium.scene("a double click on the code", func(b browser) {
		link := startSlowLink(b.t, p.first, p.second)
		b.do(chromedp.Navigate(link.URL))
		b.logIn("carol", "singer")
		b.fill("#code", freshCode(b.t))
		b.doubleClick(link, "verify")
		b.sees("h1", "Hello, carol")
		wantConversations(b.t, p.reg, "carol", 1)
	})

	chromium.scene("a double click on the step-up", func(b browser) {
		link, old := startSlowLink(b.t, p.first, p.second), p.oldLogin(b.t, "bob")
		_, err := chromedp.Call(b.ctx, network.SetCookie, network.SetCookieParams{Name: "rollcall", Value: string(old), URL: link.URL})
		assert.OK(b.t, err)
		b.do(chromedp.Navigate(link.URL + "/security"))
		b.fits("step-up")
		b.fill("#password", "builder")
		b.doubleClick(link, "confirm")
		b.sees("h1", "How you proved who you are")
		b.has(`document.querySelector("script").dataset.conversation`, string(old.ID()))
		b.fits("security")
		wantConversations(b.t, p.reg, "bob", 1)
	})
}
