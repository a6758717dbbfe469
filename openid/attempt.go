package openid

import (
	"crypto/rand"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rollcall/rollcall/httpsession"
)

const (
	attemptLife = 15 * time.Minute
	// A browser keeps the newest attempts that fit both of these. Proxies take about 8 KiB of cookies.
	maxAttempts     = 16
	maxAttemptBytes = 4 << 10
	// maxReturnPath counts the path as the cookie has it, percent-encoded.
	maxReturnPath = 2 << 10

	noMaxAge      time.Duration = -1
	longestMaxAge               = 10 * 365 * 24 * time.Hour
)

// attempt is a login that has gone to the provider. It waits in a cookie of its own, so any
// instance can finish it, no other browser can, and it costs the server nothing.
//
// The state, the nonce and the PKCE verifier are digests of the whole cookie, which has a random
// part. So it needs no signature: if it is changed, it no longer fits the provider's answer.
type attempt struct {
	cookie string
	began  time.Time
	next   string
	maxAge time.Duration
	// stepUp is set if the user was logged in at the beginning.
	stepUp bool
}

func newAttempt(next string, maxAge time.Duration, stepUp bool) attempt {
	if len(url.QueryEscape(next)) > maxReturnPath {
		next = "/"
	}
	v := url.Values{"r": {rand.Text()}, "t": {strconv.FormatInt(time.Now().UnixMicro(), 10)}, "next": {next}}
	if maxAge != noMaxAge {
		v.Set("age", strconv.FormatInt(int64(maxAge/time.Second), 10))
	}
	if stepUp {
		v.Set("up", "1")
	}
	return parseAttempt(v.Encode())
}

// parseAttempt makes of a malformed cookie an attempt that has run out.
func parseAttempt(cookie string) attempt {
	v, _ := url.ParseQuery(cookie)
	began, _ := strconv.ParseInt(v.Get("t"), 10, 64)
	maxAge, _ := parseMaxAge(v.Get("age"))
	return attempt{
		cookie: cookie, began: time.UnixMicro(began), maxAge: maxAge, stepUp: v.Has("up"),
		next: httpsession.ReturnPath(&http.Request{Form: v}),
	}
}

func parseMaxAge(seconds string) (time.Duration, bool) {
	n, err := strconv.ParseUint(seconds, 10, 32)
	if maxAge := time.Duration(n) * time.Second; err == nil && maxAge <= longestMaxAge {
		return maxAge, true
	}
	return noMaxAge, false
}

func (a attempt) state() string    { return digest("state", a.cookie) }
func (a attempt) nonce() string    { return digest("nonce", a.cookie) }
func (a attempt) verifier() string { return digest("verifier", a.cookie) }

func (a attempt) live() bool {
	age := time.Since(a.began)
	return -clockSkew <= age && age <= attemptLife
}

// attemptCookies are one Client's. Each has a name of its own, so that tabs which open at the
// same moment do not overwrite each other's.
type attemptCookies struct {
	prefix string
	secure bool
}

func newAttemptCookies(registration string, secure bool) attemptCookies {
	c := attemptCookies{prefix: "openid-" + registration[:6] + "-", secure: secure}
	if secure { // so that no other host of the site can plant a login of its own
		c.prefix = "__Host-" + c.prefix
	}
	return c
}

func (c attemptCookies) name(a attempt) string { return c.prefix + a.state()[:8] }

// add gives the browser a, and takes away the oldest of those for which there is then no room.
func (c attemptCookies) add(w http.ResponseWriter, r *http.Request, a attempt) {
	held := c.held(r)
	slices.SortFunc(held, func(x, y heldAttempt) int { return y.began.Compare(x.began) })
	size, dropped := len(c.name(a))+len(a.cookie), 0
	for i, h := range held {
		size += len(h.name) + len(h.cookie)
		// The response's headers must fit a proxy's buffer too; the next login drops more.
		if (i+1 >= maxAttempts || size > maxAttemptBytes || !h.live()) && dropped < maxAttempts {
			c.set(w, h.name, "", -1)
			dropped++
		}
	}
	c.set(w, c.name(a), a.cookie, int(attemptLife/time.Second))
}

// take returns the browser's attempt that has the state, and deletes its cookie.
func (c attemptCookies) take(w http.ResponseWriter, r *http.Request, state string) (attempt, bool) {
	for _, h := range c.held(r) {
		if h.state() == state {
			c.set(w, h.name, "", -1)
			return h.attempt, h.live()
		}
	}
	return attempt{}, false
}

type heldAttempt struct {
	attempt
	name string
}

func (c attemptCookies) held(r *http.Request) (held []heldAttempt) {
	for _, cookie := range r.Cookies() {
		if strings.HasPrefix(cookie.Name, c.prefix) {
			held = append(held, heldAttempt{parseAttempt(cookie.Value), cookie.Name})
		}
	}
	return held
}

func (c attemptCookies) set(w http.ResponseWriter, name, value string, seconds int) {
	http.SetCookie(w, &http.Cookie{
		Name: name, Value: value, MaxAge: seconds, Path: "/", Secure: c.secure, HttpOnly: true, SameSite: http.SameSiteLaxMode,
	})
}
