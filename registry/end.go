package registry

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/record"
)

// End ends a conversation as [ReasonLogout]. It returns nil if that has ended
// already. For an ID that came with a request, use EndOwned.
func (r *ConversationRegistry) End(ctx context.Context, id ID) (err error) {
	defer r.begin("end").end(ctx, &err)
	parsed, err := id.parse()
	cause, causeErr := causeOf(ctx)
	if err := cmp.Or(err, causeErr); err != nil {
		return err
	}
	ctx, cancel := r.store.Link.Bound(ctx)
	defer cancel()
	if cause.By == "" && ctx.Value(port.HolderKey{}) != nil {
		if h, err := r.store.ReadHead(ctx, parsed); err == nil {
			cause.By = h.By()
		}
	}
	if r.cache != nil {
		if kept := r.cache.Get(parsed, time.Now()); kept != nil { // it names the user, which saves a read
			_, err = r.store.EndRead(ctx, &kept.Head, record.Logout, cause)
			return err
		}
	}
	return r.store.End(ctx, parsed, record.Logout, cause)
}

// EndStolen ends a conversation as [ReasonStolen], for a caller who has proof that its secret was copied.
// The note says what that is. Nobody is named in the cause. It returns nil if the conversation has ended already.
func (r *ConversationRegistry) EndStolen(ctx context.Context, id ID, note string) (err error) {
	defer r.begin("end_stolen").end(ctx, &err)
	parsed, err := id.parse()
	cause := record.Cause{Note: note}
	if err := cmp.Or(err, cause.Check()); err != nil {
		return err
	}
	ctx, cancel := r.store.Link.Bound(ctx)
	defer cancel()
	return r.store.End(ctx, parsed, record.Stolen, cause.WithoutTokens())
}

// EndOwned ends one of a user's conversations as [ReasonRevoked]: "sign out
// that device". It gives [ErrNotFound] unless id is live and that user's.
func (r *ConversationRegistry) EndOwned(ctx context.Context, userID string, id ID) (err error) {
	defer r.begin("end_owned").end(ctx, &err)
	parsed, err := id.parse()
	cause, causeErr := causeOf(ctx)
	if err := cmp.Or(err, causeErr); err != nil {
		return err
	}
	ctx, cancel := r.store.Link.Bound(ctx)
	defer cancel()
	ended, err := r.store.EndOwned(ctx, userID, parsed, cause)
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
	var spared []record.ID
	for _, id := range except {
		if parsed, err := id.parse(); err == nil {
			spared = append(spared, parsed)
		}
	}
	return r.endUser(ctx, userID, spared, false)
}

func (c *core) endUser(ctx context.Context, user string, spared []record.ID, forget bool) (int, error) {
	cause, err := causeOf(ctx)
	if err != nil {
		return 0, err
	} else if user == "" {
		return 0, errNoUser
	}
	return c.store.EndUser(ctx, user, spared, forget, cause)
}

// EndAll ends everyone's conversations as [ReasonRevoked], anonymous ones too,
// and returns how many it ended. One that starts meanwhile may be left.
func (r *ConversationRegistry) EndAll(ctx context.Context) (_ int, err error) {
	defer r.begin("end_all").end(ctx, &err)
	cause, err := causeOf(ctx)
	if err != nil {
		return 0, err
	}
	return r.store.EndAll(ctx, cause, func(int) {})
}

// endReadable ends a conversation, if id names one that this release can read.
func (c *core) endReadable(ctx context.Context, id record.ID, reason record.Reason, cause record.Cause) error {
	if id == "" {
		return nil
	}
	ctx, cancel := c.store.Link.Bound(ctx)
	defer cancel()
	if err := c.store.End(ctx, id, reason, cause); !record.Unreadable(err) {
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
	// ReasonStolen means that two clients were found to use it; see [ConversationRegistry.EndStolen].
	ReasonStolen Reason = "stolen"
)

// Ended is what a logout is given: the conversation as it was at its end. Its
// attributes can be read, not written.
type Ended struct {
	*Conversation
	Reason Reason
	// Cause says who ended it. It is empty after a deadline.
	Cause Cause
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
	Cause  Cause
	// Actor is the user ID of the real user behind an impersonation, and otherwise empty.
	Actor string
	// Pending is set for a pending login. One that was completed has [ReasonReplaced].
	Pending bool
}

// event reads the conversation of a logout.
func (c *core) event(ctx context.Context, claim *queue.Claim) (Ended, error) {
	r, err := c.queue.Read(ctx, claim)
	if err == nil && r.Child != "" {
		err = c.endReadable(ctx, r.Child, record.Revoked, r.Orphaning(record.Revoked))
	}
	if err != nil {
		r = nil
	}
	e, unopened := c.describe(queue.Waiting{Claim: *claim, Record: r})
	if err = cmp.Or(err, unopened); errors.Is(err, ErrDamaged) { // no later attempt would do better
		c.cfg.Logger.ErrorContext(ctx, "rollcall: logging out a damaged conversation without its data", "conversation", string(claim.ID), "error", err)
	} else if !errors.Is(err, ErrNotFound) {
		return e, err
	}
	return e, nil
}

// describe returns an event even beside an error, but without its data.
func (c *core) describe(w queue.Waiting) (_ Ended, err error) {
	e := Ended{Reason: Reason(w.Reason), Last: w.Last, At: w.At, Attempt: w.Attempt}
	if w.Record != nil {
		e.Cause = Cause(w.Record.Cause())
		e.Conversation, err = c.conversation(w.Record, whole(w.Record))
	}
	if e.Conversation == nil {
		e.Conversation, e.DataLost = &Conversation{ID: ID(w.ID), Identity: identity.Identity{UserID: w.User}}, true
	}
	return e, err
}
