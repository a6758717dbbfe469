package registry

import (
	"errors"
	"fmt"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Test for these with [errors.Is].
var (
	// ErrNotFound says that there is no such live conversation or identity. See
	// also [EndReason].
	ErrNotFound = record.ErrNotFound
	// ErrLimit says that a login was refused because the user has no free seat.
	ErrLimit = store.ErrLimit
	// ErrUnavailable says that Redis did not answer in time, or refused the
	// command, or that too many calls were waiting for it. A write may still have taken effect.
	ErrUnavailable = link.ErrUnavailable
	// ErrTooLarge says that something exceeds a limit of docs/limits.md. Nothing
	// was written.
	ErrTooLarge = record.ErrTooLarge
	// ErrRotated says that the token cannot be changed, as its client has a successor.
	ErrRotated = errors.New("rollcall: the token has already been rotated")
	// ErrRetired is an [ErrNotFound] for a token that Rotate, Reauthenticate or SetIdentity
	// has replaced, once its grace is over. Its conversation may live on under the new token.
	// Whoever holds it may still end that, by [Token.ID]. A token that works only in its browser gives it too.
	ErrRetired = fmt.Errorf("%w: the token has been replaced", ErrNotFound)
	// ErrOtherUser says that a proof or an identity is not that of the conversation's user.
	ErrOtherUser = errors.New("rollcall: the conversation is another user's")
	// ErrImpersonating says that an impersonation may not make the call; see
	// [ConversationRegistry.Impersonate].
	ErrImpersonating = errors.New("rollcall: the conversation is an impersonation")
	// ErrNoMoreTries is an [ErrNotFound] for a pending login whose tries are used up.
	ErrNoMoreTries = fmt.Errorf("%w: the pending login has no try left", ErrNotFound)
	// ErrSealed says that this instance's [Config.KeyRing] cannot decrypt the
	// conversation's [identity.Subject]. The conversation is not renewed, and can still be ended.
	ErrSealed = errors.New("rollcall: cannot open the Subject")
	// ErrDamaged says that a stored record is malformed. Such a conversation
	// opens for nobody.
	ErrDamaged = record.ErrDamaged
	// ErrNewerFormat says that a later release wrote the record. It is left as
	// it is.
	ErrNewerFormat = record.ErrNewerFormat
)

var (
	errRetired    = fmt.Errorf("%w (%w)", ErrRetired, ErrRotated) // for a call that would change the token
	errNoUser     = errors.New("rollcall: the user ID is empty")
	errNoKey      = errors.New("rollcall: the key is empty")
	errNotStored  = errors.New("rollcall: the Conversation is nil, or did not come from a Registry")
	errNoIdentity = errors.New("rollcall: the identity has no UserID; for a visitor, use CreateAnonymous")
)

// EndReason returns why a conversation ended, if err is an [ErrNotFound] that
// knows. Only those who present its token or key, or hold the [Conversation],
// are told. The reason is known for one idle timeout after an end (with a key,
// for one Retention), but after a deadline only until the logout has run.
func EndReason(err error) (Reason, bool) {
	if ended, ok := errors.AsType[*record.EndedError](err); ok {
		return Reason(ended.Reason), true
	}
	return "", false
}
