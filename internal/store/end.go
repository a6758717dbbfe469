package store

import (
	"context"
	"errors"
	"strconv"

	"github.com/rollcall/rollcall/internal/format"
)

type endRequest struct {
	selection
	reason format.Reason
	forget bool
}

func (q endRequest) encode(s *Store) *call {
	c := q.call(s, endScript, string(q.reason), strconv.FormatBool(q.forget))
	c.durable = true
	return c
}

// End ends a conversation, unless it has ended.
func (s *Store) End(ctx context.Context, id format.ID, reason format.Reason) error {
	r, err := s.ReadWith(ctx, id)
	if errors.Is(err, format.ErrNotFound) {
		_, err = s.confirmEnded(ctx, id, reason)
	} else if err == nil {
		_, err = s.EndRecord(ctx, r, reason)
	}
	return err
}

// EndRecord ends a conversation that has been read, and reports whether this call
// was the one to do so.
func (s *Store) EndRecord(ctx context.Context, r *format.Record, reason format.Reason) (bool, error) {
	if r.Ended() != "" {
		return s.confirmEnded(ctx, r.Ref().ID, reason)
	}
	return s.endLive(ctx, r, reason)
}

func (s *Store) endLive(ctx context.Context, r *format.Record, reason format.Reason) (bool, error) {
	ends, err := s.commit(ctx, endRequest{selection: only(r.Ref()), reason: reason}, nil)
	if len(ends) > 0 && err == nil {
		_ = s.keepPointer(ctx, r, 0) // only shortens a TTL
	}
	return len(ends) > 0, err
}

// confirmEnded waits for the caches and the replicas to have an earlier call's end,
// which that call may not have seen confirmed. If a failover has undone it, it ends the
// conversation again.
func (s *Store) confirmEnded(ctx context.Context, id format.ID, reason format.Reason) (bool, error) {
	if err := s.finishRecalls(ctx, id.Shard(), id); err != nil {
		return false, err
	}
	if err := s.confirmShard(ctx, id.Shard()); err != nil || s.Replicas == 0 {
		return false, err
	}
	r, err := s.readLiveWith(ctx, id)
	if errors.Is(err, format.ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	return s.endLive(ctx, r, reason)
}

// confirmShard waits for the replicas to have all that the shard's master has.
func (s *Store) confirmShard(ctx context.Context, shard uint8) error {
	if s.Replicas == 0 {
		return nil
	}
	return s.awaitReplicas(ctx, selection{}.callOn(s, endScript, shard, []string{string(seated), "", "", ""}), nil) // ends nothing
}

// EndOwned ends a conversation if it is the user's and live.
func (s *Store) EndOwned(ctx context.Context, user string, id format.ID) (bool, error) {
	ends, err := s.commit(ctx, endRequest{selection{user: user, scope: seated, ids: []format.ID{id}}, format.Revoked, false}, nil)
	return len(ends) > 0, err
}

// EndUser revokes a user's conversations but those spared, and counts them.
// With forget, an identity that is kept without conversations goes too.
func (s *Store) EndUser(ctx context.Context, user string, spared []format.ID, forget bool) (total int, err error) {
	if _, err := s.recordRevocation(ctx, revocationsRequest{shard: format.ShardOf(user), kind: "user", name: user}); err != nil {
		return 0, err
	}
	err = s.forAll(ctx, selection{user: user, spared: spared}, maxPerScript, func(some selection) error {
		ends, err := s.commit(ctx, endRequest{some, format.Revoked, forget}, nil)
		total += len(ends)
		return err
	})
	return total, err
}
