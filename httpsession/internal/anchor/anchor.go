// Package anchor tells the browser that a conversation belongs to from a copy of its cookies. It has the
// rules and the cryptography, and knows neither Redis nor HTTP. docs/architecture.md says why they work.
//
// Times are Unix milliseconds by Redis's clock.
package anchor

import (
	"crypto/rand"
	"fmt"
	"slices"
)

// Anchor is what a conversation stores about its browser.
type Anchor struct {
	// Device stands for the key that the browser has registered, if any; see [Anchor.DeviceOf].
	Device string
	// Bound is set once the browser has shown that its registration arrived.
	Bound bool
	// Invites says that the response to the login could not ask the browser to register, so a later one may.
	Invites bool

	key    string // of the MACs
	first  Jar
	others []Jar
}

// Jar stands for the cookies that the browser has for one host.
type Jar struct {
	// Address is from where the winner was shown.
	Address string

	host string // empty for the host of the login
	// winner is the secret of the mark that the browser is known to have saved. It is empty until there is one.
	winner string
	// born is the winner's. A mark can take its place if it was born at next, or later.
	born, next int64
}

const (
	keyLength = 16
	// maxHosts is how many hosts may share a conversation, beside that of the login.
	maxHosts = 128
)

// New returns an anchor that any jar fits, until a mark has won.
func New() Anchor {
	key := make([]byte, keyLength)
	rand.Read(key)
	return Anchor{key: string(key), first: Jar{next: 1}}
}

// Holds reports whether a token is no longer enough.
func (a *Anchor) Holds() bool { return a.HasWinner() || a.Bound || a.Shared() }

// HasWinner reports whether the host of the login has one.
func (a *Anchor) HasWinner() bool { return a.first.winner != "" }

// Shared reports whether other hosts have jars.
func (a *Anchor) Shared() bool { return len(a.others) > 0 }

// jarOn returns a host's own jar. The host of the login is the empty one.
func (a *Anchor) jarOn(host string) (_ Jar, has bool) {
	if host == "" {
		return a.first, true
	} else if i := slices.IndexFunc(a.others, func(j Jar) bool { return j.host == host }); i >= 0 {
		return a.others[i], true
	}
	return Jar{}, false
}

// with returns the anchor with j in place of its host's jar.
func (a Anchor) with(j Jar) Anchor {
	if j.host == "" {
		a.first = j
	} else {
		a.others = append(slices.DeleteFunc(slices.Clone(a.others), func(old Jar) bool { return old.host == j.host }), j)
	}
	return a
}

// Open returns the anchor with a winner for a host, which is empty for that of the login. It is for a response
// that also has the token, so that a browser saves both or neither.
//
// A jar keeps its winner if the request fits it, or if no mark has won there yet, as tabs may ask together. Otherwise the
// browser has lost its cookies, or this is another one. A new winner then shows whether the old jar is still there.
func (a Anchor) Open(host, address string, marks []Mark) (Anchor, error) {
	j, has := a.jarOn(host)
	if j.winner != "" && (j.next == j.born+1 || a.fits(j, marks)) {
		return a, nil
	} else if !has && len(a.others) >= maxHosts {
		return a, fmt.Errorf("httpsession: a conversation is shared with at most %d other hosts", maxHosts)
	}
	return a.with(Jar{address, host, random(secretLength), j.next, j.next + 1}), nil
}

// random returns so many characters, of six bits each. It takes a multiple of four.
func random(length int) string {
	b := make([]byte, length/4*3)
	rand.Read(b)
	return text.EncodeToString(b)
}
