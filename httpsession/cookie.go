package httpsession

import (
	"net/http"
	"net/textproto"
	"slices"
	"strings"
	"time"

	"github.com/rollcall/rollcall/registry"
)

// candidates are the tokens that a client sends under one name, unchecked. A browser has
// several after a change of Config.CookieDomain, or if another host of the site sets one.
// Those past the last are empty.
type candidates [4]registry.Token

// add keeps the last few that have the form of a token. A browser sends older cookies
// first, and those for a longer path, which are never ours.
func (c *candidates) add(token registry.Token) {
	switch free := slices.Index(c[:], ""); {
	case token.ID() == "" || slices.Contains(c[:], token):
	case free >= 0:
		c[free] = token
	default:
		copy(c[:], c[1:])
		c[len(c)-1] = token
	}
}

func (c *candidates) all() []registry.Token {
	if free := slices.Index(c[:], ""); free >= 0 {
		return c[:free]
	}
	return c[:]
}

// presented returns what stands for one of the cookies: what the response already replaces
// it with, or else the bearer token, or else the request's.
func (m *Manager) presented(w http.ResponseWriter, r *http.Request, cookie *http.Cookie) (held candidates) {
	token, isBearer := m.bearer(r)
	if _, replaced := newValue(w, cookie); replaced || !isBearer {
		return inCookies(w, r, cookie)
	}
	if cookie == &m.userCookie || cookie == &m.pendingCookie {
		held.add(token)
	}
	return held
}

func (m *Manager) bearer(r *http.Request) (registry.Token, bool) {
	if !m.cfg.Bearer {
		return "", false
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	return copyOf(strings.TrimLeft(token, " ")), strings.EqualFold(scheme, "Bearer")
}

// copyOf takes a token out of a header. The token and the conversation's ID, which is a part of
// it, outlive the header: fasthttp reuses its bytes, even within a request.
func copyOf(token string) registry.Token { return registry.Token(strings.Clone(token)) }

// inCookies is presented, whatever the bearer token. It finds what [http.Request.CookiesNamed]
// does, without the allocations, as every request comes through here.
func inCookies(w http.ResponseWriter, r *http.Request, cookie *http.Cookie) (held candidates) {
	if token, replaced := newValue(w, cookie); replaced {
		held.add(token)
		return held
	}
	for _, line := range r.Header["Cookie"] {
		for pair := range strings.SplitSeq(line, ";") {
			name, value, _ := strings.Cut(textproto.TrimString(pair), "=")
			if textproto.TrimString(name) != cookie.Name {
				continue
			}
			if len(value) > 1 && value[0] == '"' && value[len(value)-1] == '"' {
				value = value[1 : len(value)-1]
			}
			held.add(copyOf(value))
		}
	}
	return held
}

func newValue(w http.ResponseWriter, cookie *http.Cookie) (token registry.Token, set bool) {
	for _, line := range w.Header()["Set-Cookie"] {
		pair, _, _ := strings.Cut(line, ";")
		if name, value, _ := strings.Cut(pair, "="); name == cookie.Name {
			token, set = registry.Token(value), true
		}
	}
	return token, set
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

// dropCookie deletes a cookie, if the client has it.
func dropCookie(w http.ResponseWriter, r *http.Request, c *http.Cookie) {
	if inCookies(w, r, c)[0] != "" {
		setCookie(w, *c, "", deleteNow)
	}
}

// rememberedFor marks a conversation whose cookie outlives the browser.
const rememberedFor = registry.Attr[time.Duration]("httpsession.remember")

// cookieLife lets every cookie of a conversation end when the first would have.
func cookieLife(c *registry.Conversation) int {
	lifetime, ok, _ := rememberedFor.Get(c) // if unreadable, the shorter life is the safe one
	if !ok {
		return untilBrowserCloses
	}
	// Rounded up, so that a cookie never goes before its conversation.
	return int(max(1, (min(lifetime, c.Lifetime())-c.Age()-1)/time.Second+1))
}

func forbidCaching(h http.Header) {
	h.Set("Cache-Control", "no-store")
	// CDNs and nginx put these before Cache-Control.
	h.Del("Cdn-Cache-Control")
	h.Del("Surrogate-Control")
	h.Del("X-Accel-Expires")
}
