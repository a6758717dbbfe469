package httpsession

import (
	"net/http"
	"slices"
	"strings"

	"github.com/rollcall/rollcall/registry"
)

// tokens are what a client holds, unchecked. Either may be empty.
type tokens struct{ user, visitor registry.Token }

// presented returns the request's tokens, or those that the response already
// replaces them with.
func (m *Manager) presented(w http.ResponseWriter, r *http.Request) tokens {
	var held tokens
	if token, ok := m.bearer(r); ok {
		held.user = token
	} else {
		held = m.cookies(r)
	}
	for _, line := range w.Header()["Set-Cookie"] {
		pair, _, _ := strings.Cut(line, ";")
		switch name, value, _ := strings.Cut(pair, "="); name {
		case m.userCookie.Name:
			held.user = registry.Token(value)
		case m.visitorCookie.Name:
			held.visitor = registry.Token(value)
		}
	}
	return held
}

func (m *Manager) bearer(r *http.Request) (registry.Token, bool) {
	if !m.cfg.Bearer {
		return "", false
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	return registry.Token(strings.TrimLeft(token, " ")), strings.EqualFold(scheme, "Bearer")
}

// cookies reads the first cookie of each name. Unlike [http.Request.Cookie], it
// allocates nothing.
func (m *Manager) cookies(r *http.Request) (held tokens) {
	for _, line := range r.Header["Cookie"] {
		for pair := range strings.SplitSeq(line, ";") {
			name, value, _ := strings.Cut(strings.Trim(pair, " \t"), "=")
			switch {
			case name == m.userCookie.Name && held.user == "":
				held.user = registry.Token(value)
			case name == m.visitorCookie.Name && held.visitor == "":
				held.visitor = registry.Token(value)
			}
		}
	}
	return held
}

// The values of http.Cookie.MaxAge that are not a number of seconds.
const (
	untilBrowserCloses = 0
	deleteNow          = -1
)

// setCookie sets a cookie, in place of any that the response has of that name.
func setCookie(w http.ResponseWriter, c http.Cookie, token registry.Token, maxAge int) {
	c.Value, c.MaxAge = string(token), maxAge
	h := w.Header()
	others := slices.DeleteFunc(h["Set-Cookie"], func(line string) bool { return strings.HasPrefix(line, c.Name+"=") })
	h["Set-Cookie"] = append(others, c.String())
	forbidCaching(h)
}

func forbidCaching(h http.Header) {
	h.Set("Cache-Control", "no-store")
	// CDNs and nginx put these before Cache-Control.
	h.Del("Cdn-Cache-Control")
	h.Del("Surrogate-Control")
	h.Del("X-Accel-Expires")
}
