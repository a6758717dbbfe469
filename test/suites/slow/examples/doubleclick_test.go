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
	"github.com/rollcall/rollcall/test/suites/slow/chromium"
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
func doubleClick(b chromium.Tab, l *slowLink, id string) {
	b.T.Helper()
	b.Do(chromedp.ScrollIntoView(chromedp.CSS("#" + id)))
	// By position, as Chromium answers no query about a page that it is leaving.
	inside := func(edge string) float64 {
		at, err := strconv.ParseFloat(b.Value(`document.getElementById("`+id+`").getBoundingClientRect().`+edge), 64)
		assert.OK(b.T, err)
		return at + 10
	}
	click := chromedp.MouseClickXY(inside("left"), inside("top"))
	l.armed.Store(true)
	b.Do(click)
	testenv.Eventually(b.T, "the app to answer the first click", func() bool { return l.answered.Load() == 1 })
	_, err := chromedp.RunResponse(b.Ctx, click)
	assert.OK(b.T, err)
	if n := l.answered.Load(); n != 2 {
		b.T.Fatalf("the form was answered %d times", n)
	}
	l.armed.Store(false)
}

func doubleClickScenes(tab chromium.Tab) {
	tab.Scene("a double click on sign in with no cookie under singleLogin", func(b chromium.Tab) {
		p := startOnRedis(b.T, "--config", configWithSingleLogin(b.T))
		link := startSlowLink(b.T, p.first, p.second)
		b.Do(chromedp.Navigate(link.URL))
		b.Fill("#name", "bob")
		b.Fill("#password", "builder")
		doubleClick(b, link, "login")
		b.Sees("h1", "Hello, bob")
		wantConversations(b.T, p.reg, "bob", 1)
	})

	tab.Scene("a double click on sign in with a cart", func(b chromium.Tab) {
		s := newShop(b.T, httpsession.Config{InsecureHTTP: true})
		server := httptest.NewServer(s.handler())
		b.T.Cleanup(server.Close)
		link := startSlowLink(b.T, server.URL)
		b.Do(chromedp.Navigate(link.URL))
		b.Follow("#add")
		doubleClick(b, link, "login")
		b.Sees("body", "user=erin cart=tea.")
		wantConversations(b.T, s.reg, "erin", 1)
	})

	p := startOnRedis(tab.T)

	tab.Scene("a double click on the code", func(b chromium.Tab) {
		link := startSlowLink(b.T, p.first, p.second)
		b.Do(chromedp.Navigate(link.URL))
		signIn(b, "carol", "singer")
		b.Fill("#code", freshCode(b.T))
		doubleClick(b, link, "verify")
		b.Sees("h1", "Hello, carol")
		wantConversations(b.T, p.reg, "carol", 1)
	})

	tab.Scene("a double click on the step-up", func(b chromium.Tab) {
		link, old := startSlowLink(b.T, p.first, p.second), p.oldLogin(b.T, "bob")
		_, err := chromedp.Call(b.Ctx, network.SetCookie, network.SetCookieParams{Name: "rollcall", Value: string(old), URL: link.URL})
		assert.OK(b.T, err)
		b.Do(chromedp.Navigate(link.URL + "/security"))
		fits(b, "step-up")
		b.Fill("#password", "builder")
		doubleClick(b, link, "confirm")
		b.Sees("h1", "How you proved who you are")
		b.Has(`document.querySelector("script").dataset.conversation`, string(old.ID()))
		fits(b, "security")
		wantConversations(b.T, p.reg, "bob", 1)
	})
}
