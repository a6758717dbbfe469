package theft

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

const ownerAddress, thiefAddress = "192.0.2.1", "203.0.113.9"

// client is a browser on a sound link, which a test leads step by step.
type client struct {
	w       *world
	site    http.Handler
	address string
	jar     jar
	device  *webtest.Device // or nil
	headers []string        // of every request
}

func (w *world) logIn(site http.Handler, user string) *client {
	c := &client{w: w, site: site, address: ownerAddress}
	c.wants(post("/login?user="+user), user)
	return c
}

// logInWithDevice also registers a key.
func (w *world) logInWithDevice(site http.Handler, user string) *client {
	c := &client{w: w, site: site, address: ownerAddress, device: webtest.NewDevice()}
	assert.Equal(w, "the registration", c.device.Register(c.once(post("/login?user="+user)).Header(), c.postAsDevice), http.StatusOK)
	return c
}

// copy is what malware makes: all the cookies, and no key.
func (c *client) copy() *client {
	return &client{w: c.w, site: c.site, address: thiefAddress, jar: c.jar, headers: c.headers}
}

// handOver returns the same browser on another host.
func (c *client) handOver(s site) *client {
	to := &client{w: c.w, address: c.address, headers: []string{"Host", "wiki.example.com:8443"}}
	to.site = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { assert.OK(c.w, s.sessions.SetToken(w, r, c.token())) })
	to.do(page)
	to.site = s
	return to
}

func (c *client) token() registry.Token { return registry.Token(c.jar.value(loginCookie)) }

func (c *client) postAsDevice(path string, headers ...string) (int, http.Header, string) {
	w := post(path, headers...).send(c.site, c.address, nil)
	c.jar = c.jar.after(w.Header(), c.w.clock.Now())
	return w.Code, w.Header(), w.Body.String()
}

// once follows no redirect.
func (c *client) once(q request) *httptest.ResponseRecorder {
	now := c.w.clock.Now()
	if c.device != nil && c.device.Session != "" && c.jar.at(now).value(proofCookie) == "" && c.device.Refresh(c.postAsDevice) != http.StatusOK {
		q = q.with("Secure-Session-Skipped", "server_error")
	}
	w := q.with(c.headers...).send(c.site, c.address, c.jar.at(now))
	if c.jar = c.jar.after(w.Header(), now); strings.HasPrefix(q.target, "/login") && now.UnixMilli() != 0 && now.Before(time.Now()) {
		c.w.rewind()
	}
	return w
}

func (c *client) do(q request) *httptest.ResponseRecorder {
	c.w.Helper()
	for range 4 {
		if w := c.once(q); w.Code != http.StatusTemporaryRedirect {
			return w
		}
	}
	c.w.Fatalf("%s is redirected without end", q.target)
	return nil
}

func (c *client) wants(q request, user string) {
	c.w.Helper()
	if w := c.do(q); w.Code != http.StatusOK || w.Body.String() != user {
		c.w.Fatalf("%s from %s gives %d %q; want %q", q.target, c.address, w.Code, w.Body, user)
	}
}

func (c *client) isRefused(q request) {
	c.w.Helper()
	assert.Equal(c.w, "the status for "+c.address, c.do(q).Code, http.StatusUnauthorized)
}

// isInvited loads a page, which must be served, and reports whether that asks for a key.
func (c *client) isInvited() bool {
	c.w.Helper()
	w := c.do(page)
	assert.Equal(c.w, "the status", w.Code, http.StatusOK)
	path, _ := webtest.Invitation(w.Header())
	return path != ""
}

// browse has some clients load a page each minute.
func (w *world) browse(span time.Duration, user string, clients ...*client) {
	w.Helper()
	for range span / time.Minute {
		w.clock.Advance(time.Minute)
		for _, c := range clients {
			c.wants(page, user)
		}
	}
}

// share has some clients load a page each minute, for five intervals.
func (w *world) share(clients ...*client) {
	for range 5 * interval / time.Minute {
		w.clock.Advance(time.Minute)
		for _, c := range clients {
			c.do(page)
		}
	}
}
