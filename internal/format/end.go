package format

import (
	"math"
	"strings"
)

// Reason says why a conversation ended.
type Reason string

// Package registry exports and documents these.
const (
	Idle     Reason = "idle"
	Lifetime Reason = "lifetime"
	Logout   Reason = "logout"
	Revoked  Reason = "revoked"
	Evicted  Reason = "evicted"
	Replaced Reason = "replaced"
)

// Expiry reports whether a deadline, not a call, ended the conversation.
func (r Reason) Expiry() bool { return r == Idle || r == Lifetime }

// ParseReason lets no stored text pass for a reason. What it does not know
// has still ended.
func ParseReason(s string) Reason {
	switch r := Reason(s); r {
	case Idle, Lifetime, Logout, Revoked, Evicted, Replaced:
		return r
	}
	return Revoked
}

// End says that a conversation has ended.
type End struct {
	Ref
	Reason Reason
	// These are known only to the call that ended it.
	Pending bool
	Actor   string
}

// ParseEnd reads a message of [Keys.Ends] or [Keys.Expiries]. Any other message
// there asks its readers to look at everything again.
func ParseEnd(message string) (End, bool) {
	parts := strings.SplitN(message, " ", 3)
	id, ok := ParseID(parts[0])
	if !ok || len(parts) != 3 {
		return End{}, false
	}
	return End{Ref: Ref{id, parts[2]}, Reason: ParseReason(parts[1])}, true
}

// Member returns r as an entry of a due set.
func (r Ref) Member() string { return string(r.ID) + r.User }

// ParseMember reads an entry of the shard's due set.
func ParseMember(shard uint8, s string) (Ref, bool) {
	id, ok := ParseID(s[:min(len(s), IDLength)])
	if !ok || id.Shard() != shard || len(s) == IDLength {
		return Ref{}, false
	}
	return Ref{id, s[IDLength:]}, true
}

// IsRetry reports whether a member's score is that of a logout that has had an attempt.
func IsRetry(score float64) bool { return score != math.Floor(score) }
