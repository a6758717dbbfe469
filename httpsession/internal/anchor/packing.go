package anchor

import (
	"encoding/binary"
	"errors"
)

// Exempt is the stored anchor of a conversation that is never tied to a browser.
const Exempt = "-"

// A stored anchor starts with a letter for its state. Then come the key, the device and the jars. A number is
// a uvarint, and a text is its length and its bytes. Every request reads all of it from Redis, so it is short.
const unbound, inviting, bound = "u", "i", "b"

// String returns the stored form.
func (a *Anchor) String() string {
	state := unbound
	if a.Bound {
		state = bound
	} else if a.Invites {
		state = inviting
	}
	b := a.first.pack(appendText([]byte(state+a.key), a.Device))
	for _, j := range a.others {
		b = j.pack(b)
	}
	return string(b)
}

func (j Jar) pack(b []byte) []byte {
	return appendText(appendNumber(appendNumber(appendText(appendText(b, j.host), j.winner), j.born), j.next-j.born), j.Address)
}

func appendNumber(b []byte, n int64) []byte { return binary.AppendUvarint(b, uint64(n)) } //nolint:gosec // none is negative

func appendText(b []byte, s string) []byte { return append(appendNumber(b, int64(len(s))), s...) }

var errMalformed = errors.New("the anchor is malformed, or is a later release's")

// Parse undoes [Anchor.String].
func Parse(stored string) (a Anchor, _ error) {
	r := reader{rest: stored}
	state := r.take(1)
	a.Bound, a.Invites, a.key, a.Device, a.first = state == bound, state == inviting, r.take(keyLength), r.text(), r.jar()
	for r.rest != "" {
		a.others = append(a.others, r.jar())
	}
	if r.failed || !a.Bound && !a.Invites && state != unbound {
		return Anchor{}, errMalformed
	}
	return a, nil
}

// reader yields zero values once it has failed.
type reader struct {
	rest   string
	failed bool
}

func (r *reader) take(n int) (s string) {
	if n > len(r.rest) {
		r.rest, r.failed = "", true
		return ""
	}
	s, r.rest = r.rest[:n], r.rest[n:]
	return s
}

func (r *reader) number() int64 {
	const longest = 7 // bytes, so 49 bits
	n, size := binary.Uvarint([]byte(r.rest[:min(len(r.rest), longest)]))
	if size <= 0 {
		size = len(r.rest) + 1
	}
	r.take(size)
	return int64(n) //nolint:gosec // see above
}

func (r *reader) text() string { return r.take(int(min(r.number(), int64(len(r.rest))+1))) }

func (r *reader) jar() (j Jar) {
	j.host, j.winner, j.born = r.text(), r.text(), r.number()
	j.next, j.Address = j.born+r.number(), r.text()
	return j
}

// stampLength is that of a time in a cookie or a challenge: 48 bits, in base64url.
const stampLength = 8

func stamp(t int64) string {
	return text.EncodeToString(binary.BigEndian.AppendUint64(nil, uint64(t))[2:])
} //nolint:gosec // it is not negative

// stamp returns zero for what is no time.
func (r *reader) stamp() int64 {
	var b [8]byte
	if _, err := text.Decode(b[2:], []byte(r.take(stampLength))); err != nil {
		return 0
	}
	return int64(binary.BigEndian.Uint64(b[:])) //nolint:gosec // it has 48 bits
}
