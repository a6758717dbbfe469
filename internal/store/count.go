package store

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strconv"

	"github.com/rollcall/rollcall/internal/record"
)

var (
	notPending       = asking("zmscore", record.TagIndex, record.Pending.Label(), absent)
	notImpersonation = asking("zmscore", record.TagIndex, record.Impersonation.Label(), absent)
	notDue           = asking("zmscore", record.Due, "", func(answer any, now int64) bool {
		score, _ := strconv.ParseFloat(fmt.Sprint(answer), 64) // a number, or in RESP2 a string
		return score > float64(now)
	})
)

// liveAnd tells the live without reading them. One that is not due is live or has a
// listener's lease; then it is queued, or by the last look it has been removed.
func liveAnd(last filter) []filter { return []filter{notDue, notQueued, notDue, notPending, last} }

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

// Orphans yields, for each live conversation of an exempt class, whether it is a child that no longer opens.
func (s *Store) Orphans(ctx context.Context, class record.Class) iter.Seq2[bool, error] {
	return walk(ctx, s.labelled(ctx, class.Label(), notQueued), s.isOrphan)
}

// isOrphan reports whether a live conversation is a child that no longer opens.
func (s *Store) isOrphan(ctx context.Context, ref record.Ref) (bool, error) {
	h, err := Live(s.ReadHead(ctx, ref.ID))
	if err != nil {
		return false, err
	}
	_, ended, err := s.ReadParent(ctx, h)
	return ended != "", err
}

// notOrphan is a filter. It reads only the children.
func notOrphan(ctx context.Context, s *Store, refs []record.Ref) ([]record.Ref, error) {
	kept, err := notImpersonation(ctx, s, refs)
	if err != nil || len(kept) == len(refs) {
		return kept, err
	}
	for _, ref := range slices.DeleteFunc(refs, func(ref record.Ref) bool { return slices.Contains(kept, ref) }) {
		if orphan, err := s.isOrphan(ctx, ref); err == nil && !orphan {
			kept = append(kept, ref)
		} else if err != nil && !errors.Is(err, record.ErrNotFound) && !record.Unreadable(err) {
			return nil, err
		}
	}
	return kept, nil
}
