package openid

import (
	"crypto/rand"
	"encoding/base64"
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
	maxReturnPath, maxPathInState = 2 << 10, 1 << 10
	maxQuery                      = 256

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
	// query is the rest of the request to Login, for a login that begins again.
	query string

	stepUp     bool // the user was logged in at the beginning
	needsProof bool // the ID token must show that maxAge was heeded
	revoked    bool // the user must authenticate anew, as a conversation was revoked
	timeless   bool // the provider gave no auth_time until it was asked for one
	repeated   bool // it follows one that was stale
	logout     bool // it only fetches a hint for a logout
}

func (a *attempt) flags() map[string]*bool {
	return map[string]*bool{"up": &a.stepUp, "proof": &a.needsProof, "rev": &a.revoked, "nt": &a.timeless, "rep": &a.repeated, "out": &a.logout}
}

// begun returns a new attempt on the terms of a.
func (a attempt) begun() attempt {
	v := url.Values{"r": {rand.Text()}, "t": {strconv.FormatInt(time.Now().UnixMicro(), 10)}, "next": {a.next}}
	if a.maxAge != noMaxAge {
		v.Set("age", strconv.FormatInt(int64(a.maxAge/time.Second), 10))
	}
	if a.query != "" && len(a.query) <= maxQuery {
		v.Set("q", a.query)
	}
	for name, flag := range a.flags() {
		if *flag {
			v.Set(name, "1")
		}
	}
	return parseAttempt(v.Encode())
}

// parseAttempt makes of a malformed cookie an attempt that has run out.
func parseAttempt(cookie string) attempt {
	v, _ := url.ParseQuery(cookie)
	began, _ := strconv.ParseInt(v.Get("t"), 10, 64)
	maxAge, _ := parseMaxAge(v.Get("age"))
	a := attempt{cookie: cookie, began: time.UnixMicro(began), maxAge: maxAge, query: v.Get("q"), next: httpsession.ReturnPath(&http.Request{Form: v})}
	for name, flag := range a.flags() {
		*flag = v.Has(name)
	}
	return a
}

// method returns the one that a step-up is to prove, or "".
func (a attempt) method() string {
	if query, _ := url.ParseQuery(a.query); a.stepUp {
		return query.Get("method")
	}
	return ""
}

func parseMaxAge(seconds string) (time.Duration, bool) {
	n, err := strconv.ParseUint(seconds, 10, 32)
	if maxAge := time.Duration(n) * time.Second; err == nil && maxAge <= longestMaxAge {
		return maxAge, true
	}
	return noMaxAge, false
}

// state also has what is needed to go on without the cookie, as in a browser to which another
// program has handed the provider's address. Nothing vouches for that part.
func (a attempt) state() string {
	rest := url.Values{}
	if a.logout {
		rest.Set("out", "1")
	} else if len(url.QueryEscape(a.next)) <= maxPathInState {
		rest.Set("next", a.next)
	}
	if a.repeated {
		rest.Set("rep", "1")
	}
	return digest("state", a.cookie) + "." + base64.RawURLEncoding.EncodeToString([]byte(rest.Encode()))
}

// lostAttempt returns what a state says of its attempt. One that is not ours is not worth repeating.
func lostAttempt(state string) attempt {
	_, encoded, ours := strings.Cut(state, ".")
	rest, _ := base64.RawURLEncoding.DecodeString(encoded)
	said := parseAttempt(string(rest))
	return attempt{next: said.next, maxAge: noMaxAge, repeated: said.repeated || !ours, logout: said.logout}
}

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

// take returns the attempt that has the state, and whether the browser holds it and it is live. It deletes its cookie.
func (c attemptCookies) take(w http.ResponseWriter, r *http.Request, state string) (attempt, bool) {
	for _, h := range c.held(r) {
		if h.state() == state {
			c.set(w, h.name, "", -1)
			return h.attempt, h.live()
		}
	}
	return lostAttempt(state), false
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
