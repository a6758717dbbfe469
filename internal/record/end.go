package record

import (
	"strings"
	"time"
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
	Stolen   Reason = "stolen"
)

// Expiry reports whether a deadline, not a call, ended the conversation.
func (r Reason) Expiry() bool { return r == Idle || r == Lifetime }

// ParseReason lets no stored text pass for a reason. What it does not know
// has still ended.
func ParseReason(s string) Reason {
	switch r := Reason(s); r {
	case Idle, Lifetime, Logout, Revoked, Evicted, Replaced, Stolen:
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
	Cause   Cause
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

// Notice returns the word that a script repeats when it ends the conversation, or "".
// [End.Describe] reads it, so that a call can say what it has ended without reading that.
func (b *Body) Notice() string {
	switch b.Class {
	case Pending:
		return string(Pending)
	case Impersonation:
		return "." + text.EncodeToString([]byte(b.Parent.User))
	}
	return ""
}

// Describe fills in e from a [Body.Notice].
func (e *End) Describe(notice string) {
	if encoded, ok := strings.CutPrefix(notice, "."); ok {
		actor, _ := text.DecodeString(encoded)
		e.Actor = string(actor)
	}
	e.Pending = Class(notice) == Pending
}

// Tombstone is what is left of a conversation once its data has been removed.
type Tombstone struct {
	// Body has only the tokens, so that a client can be told why its conversation ended.
	Body string
	// Until is when the tombstone goes too, in Unix milliseconds.
	Until int64
	// Needed is the same, where room is short. Until then it guards more than the reason.
	Needed int64
	// Key, unless it is empty, must not be registered again before Until. If the tombstone goes
	// sooner, the user's allowance for keys is marked in its place.
	Key Digest
}

// Tombstone returns what is to be left after an end. It lasts at least for resendWindow
// from the login, so that a login which is sent again does not start the conversation anew.
func (h *Head) Tombstone(reason Reason, at time.Time, resendWindow time.Duration) Tombstone {
	t := Tombstone{Until: h.created + Millis(resendWindow)}
	t.Needed = t.Until
	switch {
	case reason.Expiry():
	case h.Key != "" && (reason != Replaced || h.Tie != NoTie): // whoever vouches for the key must not rebuild it
		t.Until = max(t.Until, at.UnixMilli()+Millis(h.Retention))
		if h.Tie == NoTie {
			t.Key = h.Key
		} else { // the other library's sessions bound these
			t.Needed = t.Until
		}
	default:
		t.Until = max(t.Until, at.UnixMilli()+Millis(min(h.IdleTimeout, h.Retention)))
	}
	if t.Until > h.now {
		t.Body = (&Body{Credentials: h.withoutGrants()}).pack()
	}
	return t
}
