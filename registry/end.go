package registry

import (
	"context"
	"time"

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
