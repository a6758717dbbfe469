package store

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

// maxPerScript is the most conversations that one script ends or changes.
const maxPerScript = 100

// ending is what end.lua takes.
type ending struct {
	user          string
	ids           []record.ID
	reason        record.Reason
	cause         record.Cause
	sequence      string
	owned, forget bool
}

func (s *Store) endCall(e ending) *Call { return s.endCallOn(record.ShardOf(e.user), e) }

func (s *Store) endCallOn(shard uint8, e ending) *Call {
	c := s.ShardCall(endScript, shard).Index(e.user).Conversations(e.ids...)
	if c.durable, c.cause = true, e.cause; (e.reason == record.Revoked || e.reason == record.Stolen) && !e.owned {
		c.deeds = map[record.ID]deed{}
		for _, id := range e.ids {
			c.deeds[id] = deed{ended: e.reason, cause: e.cause}
		}
	}
	return c.forUser(e.user).Arg(string(e.reason), e.cause.Pack(), e.sequence, strconv.FormatBool(e.owned), strconv.FormatBool(e.forget))
}

// End ends a conversation, unless it has ended.
func (s *Store) End(ctx context.Context, id record.ID, reason record.Reason, cause record.Cause) error {
	h, err := s.ReadHead(ctx, id)
	if errors.Is(err, record.ErrNotFound) {
		s.alertWatches(ctx, id.Shard(), string(id))
		err = s.confirmEnded(ctx, id, reason, cause)
	} else if err == nil {
		_, err = s.EndRead(ctx, h, reason, cause)
	}
	return err
}

// EndRead ends a conversation that has been read, and reports whether this call
// was the one to do so.
func (s *Store) EndRead(ctx context.Context, h *record.Head, reason record.Reason, cause record.Cause) (bool, error) {
	if h.Ended() != "" {
		return false, s.confirmEnded(ctx, h.ID, reason, cause)
	}
	ends, err := s.endLive(ctx, h, reason, cause)
	if err == nil && len(ends) > 0 {
		_ = s.KeepPointer(ctx, h, 0) // only shortens a TTL
	} else if err == nil {
		err = s.finishRecall(ctx, h.ID)
	}
	return len(ends) > 0, err
}

func (s *Store) endLive(ctx context.Context, h *record.Head, reason record.Reason, cause record.Cause) ([]record.End, error) {
	c := s.endCallOn(h.ID.Shard(), ending{user: h.User, ids: []record.ID{h.ID}, reason: reason, cause: cause})
	if h.User == "" {
		t := h.Tombstone(reason, h.ReadAt(), s.ResendWindow)
		c.Arg(t.Body, Number(t.Until))
	}
	return s.Commit(ctx, c)
}

// confirmEnded waits for the caches and the replicas to have an earlier call's end,
// which that call may not have seen confirmed. If a failover has undone it meanwhile, the
// read ends the conversation again.
func (s *Store) confirmEnded(ctx context.Context, id record.ID, reason record.Reason, cause record.Cause) error {
	s.remember(time.Now().Add(-s.OpTimeout), id.Shard(), id, deed{ended: reason, cause: cause})
	if err := s.finishRecall(ctx, id); err != nil {
		return err
	}
	if err := s.confirmShard(ctx, id.Shard()); err != nil || s.Replicas == 0 {
		return err
	}
	if _, err := s.ReadHead(ctx, id); !errors.Is(err, record.ErrNotFound) {
		return err
	}
	return nil
}

// confirmShard waits for the replicas to have all that the shard's master has.
func (s *Store) confirmShard(ctx context.Context, shard uint8) error {
	if s.Replicas == 0 {
		return nil
	}
	return s.awaitReplicas(ctx, s.endCallOn(shard, ending{}))
}

// EndOwned ends a conversation if it is the user's and live.
func (s *Store) EndOwned(ctx context.Context, user string, id record.ID, cause record.Cause) (bool, error) {
	ends, err := s.Commit(ctx, s.endCall(ending{user: user, ids: []record.ID{id}, reason: record.Revoked, cause: cause, owned: true}))
	if err == nil && len(ends) == 0 {
		err = s.finishRecall(ctx, id)
	}
	return len(ends) > 0, err
}

// EndUser revokes a user's conversations but those spared, and counts them.
// With forget, an identity that is kept without conversations goes too.
func (s *Store) EndUser(ctx context.Context, user string, spared []record.ID, forget bool, cause record.Cause) (int, error) {
	if _, err := s.recordRevocation(ctx, record.ShardOf(user), revokedUser+user); err != nil {
		return 0, err
	}
	ended := map[record.ID]bool{}
	err := s.forAll(ctx, user, spared, maxPerScript, func(b batch) error {
		ends, err := s.Commit(ctx, s.endCall(ending{user: user, ids: b.ids, reason: record.Revoked, cause: cause, sequence: b.sequence, forget: forget}))
		for _, end := range ends {
			ended[end.ID] = true
		}
		return err
	})
	if err == nil {
		s.alertWatches(ctx, record.ShardOf(user), user)
	}
	return len(ended), s.finishRecalls(ctx, err, []uint8{record.ShardOf(user)}, func(r record.Ref) bool { return r.User == user && !ended[r.ID] })
}
