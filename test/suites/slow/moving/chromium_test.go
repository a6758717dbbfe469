package moving

import (
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/suites/slow/chromium"
)

// The page's second answer arrives last, so its cookie is the one that the browser keeps.
const busyPage = `<!doctype html><link rel=icon href="data:,"><script>
const requests = Array.from({length: 80}, (_, i) => fetch("/member?n=" + i).then(r => r.text()));
let answered = 0;
requests.forEach(r => r.then(() => ++answered == requests.length - 1 && fetch("/release")));
Promise.all(requests).then(all => document.body.innerHTML = "<p id=done>" + all.filter(a => a == "passed").length + " passed");
</script><body>`

func TestInChromiumAPageWhoseRequestsAllAdoptItsSessionStaysLoggedIn(t *testing.T) {
	browser := chromium.Start(t)
	among(t, map[string]opener{"scs": newSCS, "gorilla": newGorilla}, registry.Config{}, func(f *fleet) {
		var backends atomic.Pointer[[]string]
		var sent, answered atomic.Int64
		release := make(chan struct{})
		mux := http.NewServeMux()
		mux.Handle("/page", route(func(w http.ResponseWriter, _ *http.Request) error { return say(w, busyPage, nil) }))
		mux.HandleFunc("/release", func(http.ResponseWriter, *http.Request) { close(release) })
		mux.Handle("/", &httputil.ReverseProxy{
			Rewrite: func(r *httputil.ProxyRequest) {
				all := *backends.Load()
				r.SetURL(assert.Must(url.Parse(all[int(sent.Add(1))%len(all)])))
			},
			ModifyResponse: func(r *http.Response) error {
				if r.Request.URL.Query().Has("n") && answered.Add(1) == 2 {
					select {
					case <-release:
					case <-testenv.Context(f).Done():
					}
				}
				return nil
			},
		})
		site := f.serve(mux)

		tab := browser
		tab.T = f.T
		tab.Scene("move", func(tab chromium.Tab) {
			backends.Store(&[]string{f.old})
			tab.Do(chromedp.Navigate(site + "/login?user=alice&ago=1m"))
			backends.Store(&[]string{f.moving, f.moving2})
			tab.Do(chromedp.Navigate(site + "/page"))
			tab.Sees("#done", "80 passed")
			f.conversations("alice", 1)
			f.finish(0)
			backends.Store(&[]string{f.last})
			tab.Do(chromedp.Navigate(site + "/who"))
			assert.Equal(tab.T, "the user after step 3", strings.TrimSpace(tab.Value("document.body.innerText")), "alice")
		})
	})
}
