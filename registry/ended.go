package registry

import (
	"context"
	"errors"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/record"
)

// Reason says why a conversation ended.
type Reason string

const (
	// ReasonIdle means that it was not used for the idle timeout.
	ReasonIdle Reason = "idle"
	// ReasonLifetime means that it reached the end of its lifetime.
	ReasonLifetime Reason = "lifetime"
	// ReasonLogout means that End or Unregister was called for it.
	ReasonLogout Reason = "logout"
	// ReasonRevoked means that it was ended from elsewhere: by EndOwned, EndUser,
	// EndTagged, EndAll or [IdentityRegistry.Unregister], or with the conversation
	// that an impersonation was started from.
	ReasonRevoked Reason = "revoked"
	// ReasonEvicted means that another login took its seat, or that Redis
	// evicted its user's identity.
	ReasonEvicted Reason = "evicted"
	// ReasonReplaced means that a login from the same client, or under the same
	// key, took its place.
	ReasonReplaced Reason = "replaced"
)

// Ended is what a logout is given: the conversation as it was at its end. Its
// attributes can be read, not written.
type Ended struct {
	*Conversation
	Reason Reason
	// Last is set if the user has no other conversation. Of several that end
	// together, the last has it; if they expired while no listener ran, more
	// than one may. A pending login or an impersonation counts as one.
	Last bool
	// At is when the conversation ended.
	At time.Time
	// Attempt is 1 at the first delivery.
	Attempt int
	// DataLost is set if Redis no longer had the conversation, or it was
	// damaged. Then only ID and Identity.UserID are known, and a deadline is
	// reported as [ReasonIdle].
	DataLost bool
}

// Notice is what [Config.OnEnd] is told.
type Notice struct {
	ID ID
	// UserID is empty if the conversation was anonymous.
	UserID string
	Reason Reason
	// Actor is the user ID of the real user behind an impersonation, and otherwise empty.
	Actor string
	// Pending is set for a pending login. One that was completed has [ReasonReplaced].
	Pending bool
}

// Event implements [port.Queue].
func (b backend) Event(ctx context.Context, claim *queue.Claim) (Ended, error) {
	e := Ended{Reason: Reason(claim.Reason), Last: claim.Last, At: claim.At, Attempt: claim.Attempt}
	r, err := b.Read(ctx, claim)
	if err == nil {
		err = b.endReadable(ctx, r.Child, record.Revoked)
	}
	if err == nil {
		e.Conversation, err = b.conversation(r, whole(r))
	}
	if err != nil {
		e.Conversation, e.DataLost = &Conversation{ID: ID(claim.ID), Identity: identity.Identity{UserID: claim.User}}, true
	}
	if errors.Is(err, ErrDamaged) { // no later attempt would do better
		b.cfg.Logger.ErrorContext(ctx, "rollcall: logging out a damaged conversation without its data", "conversation", string(claim.ID), "error", err)
	} else if !errors.Is(err, ErrNotFound) {
		return e, err
	}
	return e, nil
}
