package format

import (
	"crypto/subtle"
	"fmt"
	"strings"
)

const (
	// maxFormer is how many tokens a conversation knows beside its first.
	maxFormer = 8
	// twinGrace, as the end of a grace, marks a token that is as good as the first.
	// Each repeat of a login gets one, as nobody knows which answer the client will keep.
	twinGrace = 1 << 47
)

// TokenState is what a token is to a conversation.
type TokenState int

// The states of a token.
const (
	Unknown TokenState = iota
	Current
	InGrace // rotated, and still accepted
	Retired // rotated, and past its grace
)

// Opens reports whether the token is accepted.
func (s TokenState) Opens() bool { return s == Current || s == InGrace }

// Token returns the digest of the first of the current tokens. It changes whenever
// they are retired.
func (b *body) Token() Digest { return b.token }

// CheckToken compares the digest of a token, in constant time.
func (r *Record) CheckToken(token Digest) TokenState {
	same := func(stored string) bool { return subtle.ConstantTimeCompare([]byte(stored), []byte(token)) == 1 }
	if same(string(r.token)) {
		return Current
	}
	for former := Split(r.fields[formerField]); former.More(); {
		switch matches, graceEnd := same(former.Next()), former.Number(); {
		case !matches:
		case graceEnd == twinGrace:
			return Current
		case graceEnd > r.now:
			return InGrace
		default:
			return Retired
		}
	}
	return Unknown
}

// ReplaceTokens makes next the only token that opens the conversation. Of the
// others, it keeps the one presented, as retired.
func (e *Edit) ReplaceTokens(presented, next Digest) {
	e.set[tokenField], e.set[formerField] = string(next), string(presented)+" 0"
}

// AddToken adds a token that is as good as the current one.
func (e *Edit) AddToken(twin Digest) {
	former := strings.Fields(e.from.fields[formerField])
	words := append([]string{fmt.Sprint(twin, " ", int64(twinGrace))}, former[:min(len(former), 2*(maxFormer-1))]...)
	e.set[formerField] = strings.Join(words, " ")
}

// Repeat is what a login or a step-up leaves for a moment, so that its repeats can
// share its conversation.
type Repeat struct {
	ID ID
	// Token is what it issued, and Methods is a digest of how the user was proved.
	Token, Methods Digest
}

// RepeatName names the receipt that holds a Repeat, in the user's shard.
func RepeatName(user, secret string) string {
	return string(TokenDigest(fmt.Sprintf("repeat:%d %s%s", len(user), user, secret)))
}

// String returns the stored form, which starts with the ID.
func (r Repeat) String() string {
	return string(r.ID) + "." + string(r.Token) + "." + string(r.Methods)
}

// ParseRepeat reads the stored form.
func ParseRepeat(stored string) (Repeat, bool) {
	parts := strings.Split(stored, ".")
	id, ok := ParseID(parts[0])
	if !ok || len(parts) != 3 {
		return Repeat{}, false
	}
	return Repeat{id, Digest(parts[1]), Digest(parts[2])}, true
}
