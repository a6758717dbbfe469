package registry

import (
	"context"
	"errors"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/record"
)

// End ends a conversation as [ReasonLogout]. It returns nil if that has ended
// already. For an ID that came with a request, use EndOwned.
func (r *ConversationRegistry) End(ctx context.Context, id ID) (err error) {
	defer r.begin("end").end(ctx, &err)
	parsed, err := id.parse()
	if err != nil {
		return err
	}
	ctx, cancel := r.store.Link.Bound(ctx)
	defer cancel()
	if r.cache != nil {
		if kept := r.cache.Get(parsed, time.Now()); kept != nil { // it names the user, which saves a read
			_, err = r.store.EndRead(ctx, &kept.Head, record.Logout)
			return err
		}
	}
	return r.store.End(ctx, parsed, record.Logout)
}

// EndOwned ends one of a user's conversations as [ReasonRevoked]: "sign out
// that device". It gives [ErrNotFound] unless id is live and that user's.
func (r *ConversationRegistry) EndOwned(ctx context.Context, userID string, id ID) (err error) {
	defer r.begin("end_owned").end(ctx, &err)
	parsed, err := id.parse()
	if err != nil {
		return err
	}
	ctx, cancel := r.store.Link.Bound(ctx)
	defer cancel()
	ended, err := r.store.EndOwned(ctx, userID, parsed)
	if err == nil && !ended {
		return ErrNotFound
	}
	return err
}

// EndUser ends a user's conversations as [ReasonRevoked], but for those given,
// and returns how many it ended. All that were live when it was called have
// ended when it returns. That is one atomic step, unless they are over 100 or
// the user's own logins keep overtaking it.
func (r *ConversationRegistry) EndUser(ctx context.Context, userID string, except ...ID) (_ int, err error) {
	defer r.begin("end_user").end(ctx, &err)
	if userID == "" {
		return 0, errNoUser
	}
	var spared []record.ID
	for _, id := range except {
		if parsed, err := id.parse(); err == nil {
			spared = append(spared, parsed)
		}
	}
	return r.store.EndUser(ctx, userID, spared, false)
}

// EndAll ends everyone's conversations as [ReasonRevoked], anonymous ones too,
// and returns how many it ended. One that starts meanwhile may be left.
func (r *ConversationRegistry) EndAll(ctx context.Context) (_ int, err error) {
	defer r.begin("end_all").end(ctx, &err)
	return r.store.EndAll(ctx, func(int) {})
}

// endReadable ends a conversation, if id names one that this release can read.
func (c *core) endReadable(ctx context.Context, id record.ID, reason record.Reason) error {
	if id == "" {
		return nil
	}
	ctx, cancel := c.store.Link.Bound(ctx)
	defer cancel()
	if err := c.store.End(ctx, id, reason); !record.Unreadable(err) {
		return err
	}
	return nil
}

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
	// lost its entry in an index, or its latest token.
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

// event reads the conversation of a logout.
func (c *core) event(ctx context.Context, claim *queue.Claim) (Ended, error) {
	e := Ended{Reason: Reason(claim.Reason), Last: claim.Last, At: claim.At, Attempt: claim.Attempt}
	r, err := c.queue.Read(ctx, claim)
	if err == nil {
		err = c.endReadable(ctx, r.Child, record.Revoked)
	}
	if err == nil {
		e.Conversation, err = c.conversation(r, whole(r))
	}
	if err != nil {
		e.Conversation, e.DataLost = &Conversation{ID: ID(claim.ID), Identity: identity.Identity{UserID: claim.User}}, true
	}
	if errors.Is(err, ErrDamaged) { // no later attempt would do better
		c.cfg.Logger.ErrorContext(ctx, "rollcall: logging out a damaged conversation without its data", "conversation", string(claim.ID), "error", err)
	} else if !errors.Is(err, ErrNotFound) {
		return e, err
	}
	return e, nil
}
