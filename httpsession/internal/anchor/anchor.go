// Package anchor tells the browser that a conversation belongs to from a copy of its cookies. It has the
// rules and the cryptography, and knows neither Redis nor HTTP. docs/architecture.md says why they work.
//
// Times are Unix milliseconds by Redis's clock.
package anchor

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// Anchor is what a conversation stores about its browser.
type Anchor struct {
	// PublicKey is the device's, once the browser has registered it.
	PublicKey string
	// Bound is set once the browser has shown that its registration arrived.
	Bound bool
	// InviteUntil is how long a browser is asked to register, if the response to its login could not ask.
	InviteUntil int64

	key    string // of the MACs
	first  Jar
	others string // the jars of other hosts, still packed
}

// Jar stands for the cookies that the browser has for one host.
type Jar struct {
	host string // empty for the host of the login
	// winner is the secret of the mark that the browser is known to have saved. It is empty until there is one.
	winner string
	// born is the winner's. A mark can take its place if it was born at next, or later.
	born, next int64
	address    string // from where the winner was shown, escaped
}

// Address returns from where the jar's winner was shown.
func (j Jar) Address() string {
	address, _ := url.QueryUnescape(j.address)
	return address
}

// Exempt is the stored anchor of a conversation that is never tied to a browser.
const Exempt = "-"

const (
	version  = "1"
	jarWords = 5
	// maxHosts is how many hosts may share a conversation, beside that of the login.
	maxHosts = 128
)

// New returns an anchor that any jar fits, until a mark has won.
func New() Anchor { return Anchor{key: rand.Text(), first: Jar{next: 1}} }

// Holds reports whether a token is no longer enough.
func (a *Anchor) Holds() bool { return a.first.winner != "" || a.Bound }

// Shared reports whether other hosts have jars.
func (a *Anchor) Shared() bool { return a.others != "" }

// String returns the stored form: words with one space between them.
func (a *Anchor) String() string {
	bound := ""
	if a.Bound {
		bound = "b"
	}
	return strings.Join([]string{version, a.key, bound, stamp(a.InviteUntil), a.PublicKey, a.first.pack() + a.others}, " ")
}

func (j Jar) pack() string {
	return strings.Join([]string{j.host, j.winner, stamp(j.born), stamp(j.next), j.address, ""}, " ")
}

var errMalformed = errors.New("the anchor is malformed, or is a later release's")

// Parse undoes [Anchor.String].
func Parse(stored string) (a Anchor, _ error) {
	w := words{rest: stored, separator: ' '}
	known := w.next() == version
	a.key, a.Bound, a.InviteUntil, a.PublicKey = w.next(), w.next() != "", w.time(), w.next()
	a.first = w.jar()
	if a.others = w.rest; !known || w.failed || a.key == "" || strings.Count(a.others, " ")%jarWords != 0 {
		return Anchor{}, errMalformed
	}
	return a, nil
}

// jarFor returns the jar of another host than the login's.
func (a *Anchor) jarFor(host string) (Jar, bool) {
	for w := (words{rest: a.others, separator: ' '}); w.rest != ""; {
		if j := w.jar(); j.host == url.QueryEscape(host) && !w.failed {
			return j, true
		}
	}
	return Jar{}, false
}

// with returns the anchor with j in place of its host's jar.
func (a Anchor) with(j Jar) Anchor {
	if j.host == "" {
		a.first = j
		return a
	}
	others := j.pack()
	for w := (words{rest: a.others, separator: ' '}); w.rest != ""; {
		if other := w.jar(); other.host != j.host {
			others += other.pack()
		}
	}
	a.others = others
	return a
}

// Open returns the anchor with a winner for a host, which is empty for that of the login. It is for a response
// that also has the token, so that a browser saves both or neither. A jar that has a winner keeps it.
func (a Anchor) Open(host, address string, now, interval int64) (Anchor, error) {
	if a.jarOn(host).winner != "" {
		return a, nil
	} else if strings.Count(a.others, " ") >= maxHosts*jarWords {
		return a, fmt.Errorf("httpsession: a conversation is shared with at most %d other hosts", maxHosts)
	}
	return a.with(Jar{url.QueryEscape(host), rand.Text()[:secretLength], now, now + interval, url.QueryEscape(address)}), nil
}

// jarOn returns the zero value if the host has no jar of its own.
func (a *Anchor) jarOn(host string) Jar {
	if host == "" {
		return a.first
	}
	j, _ := a.jarFor(host)
	return j
}

const macLength = 16 // characters, so 96 bits

var text = base64.RawURLEncoding

// mac returns length characters. No part but the last may have a space in it.
func (a *Anchor) mac(length int, parts ...string) string {
	h := hmac.New(sha256.New, []byte(a.key))
	h.Write([]byte(strings.Join(parts, " ")))
	return text.EncodeToString(h.Sum(nil))[:length]
}

// Secret returns a text that takes both a token and the anchor to work out. So neither a thief nor a reader of Redis can.
func (a *Anchor) Secret(token string, period int64) string {
	return a.mac(secretLength, "secret", stamp(period), token)
}

// sign returns a value with its MAC, which also covers what the value is for.
func (a *Anchor) sign(value string, purpose ...string) string {
	return value + "." + a.mac(macLength, slices.Concat(purpose, []string{value})...)
}

// verify returns the value of what [Anchor.sign] has made.
func (a *Anchor) verify(signed string, purpose ...string) (value string, ok bool) {
	value = signed[:max(len(signed)-macLength-1, 0)]
	return value, value != "" && equal(signed, a.sign(value, purpose...))
}

func equal(a, b string) bool { return hmac.Equal([]byte(a), []byte(b)) }

func stamp(t int64) string { return strconv.FormatInt(t, 36) }

// words reads a text in which a separator follows each word.
type words struct {
	rest      string
	separator byte
	failed    bool
}

func (w *words) next() (word string) {
	end := strings.IndexByte(w.rest, w.separator)
	if end < 0 {
		w.rest, w.failed = "", true
		return ""
	}
	word, w.rest = w.rest[:end], w.rest[end+1:]
	return word
}

func (w *words) time() int64 {
	t, err := strconv.ParseUint(w.next(), 36, 48)
	w.failed = w.failed || err != nil
	return int64(t) //nolint:gosec // it has 48 bits
}

func (w *words) jar() Jar { return Jar{w.next(), w.next(), w.time(), w.time(), w.next()} }
