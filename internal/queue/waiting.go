package queue

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Waiting is a logout that a group has yet to finish.
type Waiting struct {
	Claim
	// Record is nil if Redis no longer has the conversation, or it is damaged.
	Record *record.Record
}

// Waiting returns a user's logouts that a group has yet to finish. A logout moves from the due set
// to the common queue, and from there to the group's own. They are read in that order, so none slips by.
func (s *Service) Waiting(ctx context.Context, g Group, user string) ([]Waiting, error) {
	common, claims := Queue{Shard: record.ShardOf(user)}, map[record.ID]Claim{}
	due, now, err := s.readDue(ctx, common, "-inf", "+inf", "limit", 0, 1)
	if len(due) > 0 && due[0].Score <= float64(now) {
		due, _, err = s.readDue(ctx, common, "-inf", store.Score(float64(now)))
	}
	if err != nil {
		return nil, err
	}
	for _, entry := range due {
		if ref, _ := record.ParseMember(common.Shard, entry.Member); ref.User == user && entry.Score <= float64(now) {
			claims[ref.ID] = Claim{End: record.End{Ref: ref}}
		}
	}
	for _, q := range []Queue{common, {common.Shard, g}} {
		_, key := s.keysOf(q)
		logouts, _, err := s.store.ReadHash(ctx, key)
		if err != nil {
			return nil, err
		}
		for member, logout := range logouts {
			if ref, _ := record.ParseMember(q.Shard, member); ref.User == user {
				w := record.Split(logout) // see format_logout in the store's lua/lib/ending.lua
				claims[ref.ID] = Claim{End: record.End{Ref: ref, Reason: record.ParseReason(w.Next())}, At: time.UnixMilli(w.Number()), Last: w.Number() == 1}
			}
		}
	}

	all, errs := store.InParallel(ctx, slices.Collect(maps.Values(claims)), s.readWaiting)
	return slices.DeleteFunc(all, func(w Waiting) bool { return w.Reason == "" }), errors.Join(errs...)
}

// readWaiting leaves the reason empty if the conversation is live after all.
func (s *Service) readWaiting(ctx context.Context, c Claim) (Waiting, error) {
	r, err := s.store.ReadOneOfMany(ctx, c.ID)
	switch {
	case errors.Is(err, record.ErrNotFound) || errors.Is(err, record.ErrDamaged) || err == nil && r.IsTombstone():
		return Waiting{Claim: c}, nil
	case err != nil:
		return Waiting{Claim: c}, err
	case c.Reason == "": // no listener has noticed its deadline yet
		c.Reason, c.At = r.Ended(), r.Expires()
	}
	return Waiting{c, r}, nil
}
