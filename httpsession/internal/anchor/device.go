package anchor

import (
	"errors"
	"strings"
)

// A bound browser signs a challenge with its device's key, and gets a proof for a short cookie. Nothing of that
// is stored. A proof's time runs from its challenge, so to replay a signature gains nothing.
const (
	// proofLife is how long after its challenge a proof counts.
	proofLife = 10 * 60 * 1000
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

// DeviceOf returns what stands for a public key in the anchor, which every request reads. The
// key itself is in the name of the browser's session, and so comes with each refresh.
func (a *Anchor) DeviceOf(key string) string { return a.mac(secretLength, "device", key) }

// Session returns the name under which the browser keeps a conversation's key.
func Session(conversation, key string) string { return conversation + "." + key }

// KeyIn returns the public key in a session's name, if that is the registered one.
func (a *Anchor) KeyIn(session string) (key string, ok bool) {
	_, key, _ = strings.Cut(session, ".")
	return key, equal(a.DeviceOf(key), a.Device)
}

// Challenge returns a text for the browser to sign.
func (a *Anchor) Challenge(p Purpose, conversation string, now int64) string {
	return a.sign(conversation+"."+stamp(now), string(p), "")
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
	value, ok := a.verify(s.Challenge, string(p), "")
	_, value, _ = strings.Cut(value, ".")
	switch issued := (&reader{rest: value}).stamp(); {
	case !ok || now-issued > challengeLife:
		return "", 0, ErrChallenge
	case !s.by(key):
		return "", 0, ErrSignature
	default:
		return a.sign(stamp(issued+proofLife), "proof", ""), issued + proofLife, nil
	}
}

// Proves reports whether a proof was made for this conversation, and whether it still counts.
func (a *Anchor) Proves(proof string, now int64) (genuine, counts bool) {
	value, genuine := a.verify(proof, "proof", "")
	return genuine, genuine && now < (&reader{rest: value}).stamp()
}
