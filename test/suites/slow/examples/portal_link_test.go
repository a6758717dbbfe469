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

	"github.com/chromedp/chromedp"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/suites/slow/chromium"
)

// lossyLink is a proxy to two instances in turn. It can hold back an answer until the browser gives up on it.
type lossyLink struct {
	URL   string
	forms atomic.Int32           // sent so far
	lose  atomic.Pointer[string] // a method and a path
	held  chan struct{}
}

func startLossyLink(t *testing.T, p portal) *lossyLink {
	l := &lossyLink{held: make(chan struct{}, 1)}
	instances := []*url.URL{assert.Must(url.Parse(p.first)), assert.Must(url.Parse(p.second))}
	var turn atomic.Int32
	server := httptest.NewServer(&httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			if r.In.Method == http.MethodPost {
				l.forms.Add(1)
			}
			r.SetURL(instances[turn.Add(1)%2])
			r.Out.Host = r.In.Host
		},
		ModifyResponse: func(resp *http.Response) error {
			r := resp.Request
			if route := l.lose.Load(); route != nil && *route == r.Method+" "+r.URL.Path && l.lose.CompareAndSwap(route, nil) {
				l.held <- struct{}{}
				<-r.Context().Done()
			}
			return r.Context().Err()
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) },
	})
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	l.URL = server.URL
	return l
}

// clickAndLose clicks a button, and returns once the portal has answered route, which the
// browser never hears. It returns the click, since a page that is being left answers no query.
func (l *lossyLink) clickAndLose(b chromium.Tab, button chromedp.CSS, route string) chromedp.Action[chromedp.Void] {
	b.T.Helper()
	b.Do(chromedp.ScrollIntoView(button))
	inside := func(edge string) float64 {
		return 10 + assert.Must(strconv.ParseFloat(b.Value("document.querySelector(`"+string(button)+"`).getBoundingClientRect()."+edge), 64))
	}
	click := chromedp.MouseClickXY(inside("left"), inside("top"))
	l.lose.Store(&route)
	b.Do(click)
	testenv.Receive(b.T, "the answer to "+route, l.held)
	return click
}
