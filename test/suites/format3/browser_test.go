package format3_test

import (
	"net/http"
	"net/http/httptest"
	"slices"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

const (
	site, otherSite = "https://shop.example/", "https://help.example/"
	loginCookie     = "__Host-rollcall"
)

var marking, binding = httpsession.Config{DetectTheft: time.Second}, httpsession.Config{BindDevice: true}

func (a app) sessions(cfg httpsession.Config) *httpsession.Manager {
	return assert.Must(httpsession.New(a.reg, cfg))
}

// serve passes a request through Wrap to a handler, and keeps the response's cookies.
func serve(m *httpsession.Manager, jar webtest.Jar, r *http.Request, handle http.HandlerFunc) *httptest.ResponseRecorder {
	return jar.Receive(webtest.Serve(m.Wrap(handle), r))
}

// outcome is what became of a request.
type outcome struct {
	status int
	id     registry.ID
	ended  registry.Reason
}

func served(id registry.ID) outcome { return outcome{status: http.StatusOK, id: id} }

var sentBack = outcome{status: http.StatusTemporaryRedirect}

func visit(m *httpsession.Manager, jar webtest.Jar, target string) (o outcome) {
	status := serve(m, jar, jar.Request(target), func(_ http.ResponseWriter, r *http.Request) {
		if c, ok := registry.FromContext(r.Context()); ok {
			o.id = c.ID
		}
		o.ended, _ = m.EndReason(r)
	}).Code
	o.status = status
	return o
}

// poster lets a device reach the site with a browser's cookies.
func poster(m *httpsession.Manager, jar webtest.Jar) webtest.Post {
	return func(path string, headers ...string) (int, http.Header, string) {
		r := jar.Form(site+path[1:], "")
		for pair := range slices.Chunk(headers, 2) {
			r.Header.Set(pair[0], pair[1])
		}
		w := serve(m, jar, r, http.NotFound)
		return w.Code, w.Header(), w.Body.String()
	}
}
