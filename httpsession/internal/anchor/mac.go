package anchor

import (
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
)

const macLength = 16 // characters, so 96 bits

var text = base64.RawURLEncoding

// sum returns the HMAC-SHA-256 of the parts, each with its length before it, in base64url.
// Package hmac would allocate five times, for every request of a bound browser.
func (a *Anchor) sum(parts ...string) (encoded [43]byte) {
	var innerRoom [4 * sha256.BlockSize]byte
	var outerRoom [sha256.BlockSize + sha256.Size]byte
	inner, outer := innerRoom[:sha256.BlockSize], outerRoom[:sha256.BlockSize]
	copy(inner, a.key)
	for i, b := range inner {
		inner[i], outer[i] = b^0x36, b^0x5c
	}
	for _, part := range parts {
		inner = appendText(inner, part)
	}
	digest := sha256.Sum256(inner)
	digest = sha256.Sum256(append(outer, digest[:]...))
	text.Encode(encoded[:], digest[:])
	return encoded
}

// mac returns the first characters of [Anchor.sum].
func (a *Anchor) mac(length int, parts ...string) string {
	sum := a.sum(parts...)
	return string(sum[:length])
}

// sign returns a value with its MAC, which also covers what the value is for, and for whom.
func (a *Anchor) sign(value, purpose, whom string) string {
	return value + a.mac(macLength, purpose, whom, value)
}

// verify returns the value of what [Anchor.sign] has made.
func (a *Anchor) verify(signed, purpose, whom string) (value string, ok bool) {
	end := len(signed) - macLength
	if end < 0 {
		return "", false
	}
	sum := a.sum(purpose, whom, signed[:end])
	return signed[:end], subtle.ConstantTimeCompare(sum[:macLength], []byte(signed[end:])) == 1
}

func equal(a, b string) bool { return subtle.ConstantTimeCompare([]byte(a), []byte(b)) == 1 }

// Secret returns a text that takes both a token and the anchor to work out. So neither a thief nor a reader of Redis can.
func (a *Anchor) Secret(token string, period int64) string {
	return a.mac(2*secretLength, "secret", stamp(period), token)
}
