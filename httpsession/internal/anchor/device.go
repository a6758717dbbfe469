package anchor

import (
	"errors"
	"strings"
)

// A bound browser signs a challenge with its device's key, and gets a proof for a short cookie. Nothing of that
// is stored. A proof's time runs from its challenge, so to replay a signature gains nothing.
const (
	// ProofLife is how long after its challenge a proof counts.
	ProofLife = 10 * 60 * 1000
	// challengeLife has room for a slow TPM on a slow link.
	challengeLife = 2 * 60 * 1000
)

// Purpose keeps a challenge for a refresh, which anyone can get, from registering a key.
type Purpose string

// The purposes.
const (
	Register Purpose = "register"
	Refresh  Purpose = "refresh"
)

// Session returns the name under which the browser keeps a conversation's key.
func (a *Anchor) Session(conversation string) string { return a.sign(conversation, "session") }

// IsSession reports whether [Anchor.Session] has made a name.
func (a *Anchor) IsSession(name string) bool {
	_, ok := a.verify(name, "session")
	return ok
}

// Challenge returns a text for the browser to sign.
func (a *Anchor) Challenge(p Purpose, conversation string, now int64) string {
	return a.sign(conversation+"."+stamp(now)+".", string(p))
}

// ConversationOf returns the conversation that a session's name or a challenge claims to be for.
func ConversationOf(text string) string {
	id, _, _ := strings.Cut(text, ".")
	return id
}

// The errors of [Anchor.Accept].
var (
	ErrChallenge = errors.New("the challenge is unknown, or too old")
	ErrSignature = errors.New("the signature is not that of the device's key")
)

// Accept returns a proof and its end, for a challenge that a key has signed.
func (a *Anchor) Accept(p Purpose, s Signed, key string, now int64) (proof string, until int64, _ error) {
	value, ok := a.verify(s.Challenge, string(p))
	w := words{rest: value, separator: '.'}
	w.next()
	switch issued := w.time(); {
	case !ok || now-issued > challengeLife:
		return "", 0, ErrChallenge
	case !s.by(key):
		return "", 0, ErrSignature
	default:
		return a.sign(stamp(issued+ProofLife)+".", "proof"), issued + ProofLife, nil
	}
}

// Proves reports whether a proof was made for this conversation, and whether it still counts.
func (a *Anchor) Proves(proof string, now int64) (genuine, counts bool) {
	value, genuine := a.verify(proof, "proof")
	return genuine, genuine && now < (&words{rest: value, separator: '.'}).time()
}
