package store

import (
	"context"
	"slices"

	"github.com/rollcall/rollcall/internal/record"
)

// CountTagged counts the live conversations that have a tag, but for pending logins.
func (s *Store) CountTagged(ctx context.Context, tag string) (n int, _ error) {
	for refs, err := range s.labelled(ctx, record.TagLabel(tag), liveAnd(notOrphan)...) {
		if err != nil {
			return 0, err
		}
		n += len(refs)
	}
	return n, nil
}

// CountUsers counts those who have a live conversation of no exempt class.
func (s *Store) CountUsers(ctx context.Context) (n int, _ error) {
	for some := range slices.Chunk(Shards, 16) { // their users' IDs are kept meanwhile
		users := map[string]bool{}
		for refs, err := range s.pages(ctx, some, s.inDueSet, liveAnd(notImpersonation)...) {
			if err != nil {
				return 0, err
			}
			for _, ref := range refs {
				users[ref.User] = true
			}
		}
		n += len(users)
	}
	return n, nil
}

// CountUnadmitted counts those of an exempt class that the queue takes for live and the registry
// would not open: all pending logins, and the impersonations that their actors no longer back.
func (s *Store) CountUnadmitted(ctx context.Context, class record.Class) (n int64, _ error) {
	for orphan, err := range walk(ctx, s.labelled(ctx, class.Label(), notQueued), s.isOrphan) {
		if err != nil && !record.Unreadable(err) {
			return 0, err
		} else if orphan || class == record.Pending {
			n++
		}
	}
	return n, nil
}
