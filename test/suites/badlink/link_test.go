package badlink

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// exchange is a request, and later its response.
type exchange struct {
	method, path string
	form         url.Values
	page         bool        // it is a navigation
	cookies      webtest.Jar // as they were when it was sent
	sent         time.Time
	// user is whom the browser's page showed.
	user     string
	response *httptest.ResponseRecorder
}

// link is a browser's cookies, and all that is on its way to or from the site.
type link struct {
	t         *testing.T
	random    *rand.Rand
	instances []http.Handler
	now       func() time.Time
	// served and arrived are told of each request that the site has answered, and of each response that the browser gets.
	served, arrived func(*exchange)

	jar                 webtest.Jar
	requests, responses []*exchange
	history             []string
}

func (l *link) logf(format string, args ...any) {
	l.history = append(l.history, fmt.Sprintf(format, args...))
}

func (l *link) fatalf(format string, args ...any) {
	l.t.Helper()
	l.t.Fatalf("%s\n%s", strings.Join(l.history, "\n"), fmt.Sprintf(format, args...))
}

func (x *exchange) String() string {
	return fmt.Sprintf("%s %s %s with %v", x.method, x.path, x.form.Get("name"), slices.Sorted(maps.Keys(x.cookies)))
}

func (l *link) send(x *exchange) {
	x.cookies, x.sent = maps.Clone(l.jar), l.now()
	l.requests = append(l.requests, x)
}

// serve has any instance answer a request.
func (l *link) serve(x exchange) *exchange {
	r := x.cookies.Form(x.path, x.form.Encode())
	mode, dest := "cors", "empty"
	if r.Method = x.method; x.page || x.method == http.MethodPost && l.random.IntN(2) == 0 { // a form, and not a script
		mode, dest = "navigate", "document"
	}
	r.Header.Set("Sec-Fetch-Site", "same-origin")
	r.Header.Set("Sec-Fetch-Mode", mode)
	r.Header.Set("Sec-Fetch-Dest", dest)
	x.response = webtest.Serve(l.instances[l.random.IntN(len(l.instances))], r)
	l.logf("served %s: %d %.30q %q", &x, x.response.Code, x.response.Body, setCookies(x.response))
	l.served(&x)
	return &x
}

func setCookies(w *httptest.ResponseRecorder) (changes []string) {
	for _, c := range webtest.Cookies(w) {
		changes = append(changes, c.Name+"="+c.Value[max(len(c.Value)-4, 0):])
	}
	return changes
}

func (l *link) receive(x *exchange) {
	l.logf("arrived %s %s", x.path, setCookies(x.response))
	l.jar.Receive(x.response)
	l.arrived(x)
}

// atOnce is for an exchange on which nothing goes wrong.
func (l *link) atOnce(x *exchange) *httptest.ResponseRecorder {
	x.cookies, x.sent = maps.Clone(l.jar), l.now()
	x = l.serve(*x)
	l.receive(x)
	return x.response
}

// move loses, repeats or delivers any one request or response. It reports whether there was one.
func (l *link) move() bool {
	i := len(l.requests) + len(l.responses)
	if i == 0 {
		return false
	}
	if i = l.random.IntN(i); i < len(l.requests) {
		l.moveRequest(i)
		return true
	}
	x := l.responses[i-len(l.requests)]
	if fate := l.random.IntN(10); fate < 3 { // it stays on its way, so that some are very late
		return true
	} else if fate >= 5 {
		l.receive(x)
	}
	l.responses = slices.DeleteFunc(l.responses, func(other *exchange) bool { return other == x })
	return true
}

func (l *link) moveRequest(i int) {
	x, fate := l.requests[i], l.random.IntN(10)
	if fate != 0 { // with 0, it will come once more
		l.requests = slices.Delete(l.requests, i, i+1)
	}
	if fate != 1 {
		l.responses = append(l.responses, l.serve(*x))
	}
}

// flushRequests leaves only responses on their way.
func (l *link) flushRequests() {
	for len(l.requests) > 0 {
		l.moveRequest(l.random.IntN(len(l.requests)))
	}
}
