package httpsession

import (
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/rollcall/rollcall/registry"
)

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

// setToken sets a cookie and its spare. Responses can arrive in any order, and a late one overwrites
// or deletes a newer cookie of the same name. The spare's name is the token's alone, so it survives that.
//
// Spares must not pile up. So there is none for a bearer client, whose cookies are not tidied, or
// for a visitor's image or the like, as each of those that a page asks for may start a conversation.
func (m *Manager) setToken(w http.ResponseWriter, r *http.Request, c http.Cookie, s state) {
	setCookie(w, c, s.token, cookieLife(s.conversation))
	if _, isBearer := m.bearer(r); !isBearer && (s.user() != nil || !isEmbedded(r)) {
		setCookie(w, spareOf(c, s.token), s.token, cookieLife(s.conversation))
	}
}

// tagLength is that of the part of a spare's name which follows the dot.
const tagLength = 8

func spareOf(c http.Cookie, token registry.Token) http.Cookie {
	sum := sha256.Sum256([]byte("spare:" + string(token)))
	c.Name += "." + hex.EncodeToString(sum[:tagLength/2])
	return c
}

// drop deletes those of the cookies that unwanted picks.
func (j jar) drop(w http.ResponseWriter, unwanted func(carried) bool) {
	for _, c := range j {
		if c.name != "" && unwanted(c) {
			cookie := *c.kind
			cookie.Name = c.name
			setCookie(w, cookie, "", deleteNow)
		}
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
