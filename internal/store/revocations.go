package store

import (
	"context"
	"strconv"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

// A session of another library is in no index, so a revocation cannot end it. It leaves its time
// instead, under one of these fields, for [Terms.UnrevokedSince]. The time is stored before
// anything is ended: an adoption either sees it, or is among the ended.
const revokedUser, revokedLabel, revokedEveryone = "u", "l", "e"

func (s *Store) revocationsCall(shard uint8) *Call {
	return s.Call(revocationsScript, shard).Key(record.Revocations, "")
}

// KeepRevocations makes every shard record revocations, and keep them, for d at least.
func (s *Store) KeepRevocations(ctx context.Context, d time.Duration) error {
	return Each(ctx, Shards, func(ctx context.Context, shard uint8) error {
		memory := s.Link.Memory(ctx, s.Keys.Of(shard, record.Revocations, ""))
		c := s.revocationsCall(shard).Arg(Millis(d), "", "", strconv.FormatBool(memory.Evicts && memory.PerShard > 0))
		_, err := s.Commit(ctx, c)
		return err
	})
}

// recordRevocation reports whether the shard keeps them. The ends that follow wait for the
// replicas, which then have this too.
func (s *Store) recordRevocation(ctx context.Context, shard uint8, field string) (kept bool, _ error) {
	c, began, at := s.revocationsCall(shard).Arg("", field, ""), time.Now(), int64(0)
	c.Reply = func(w *record.Words) {
		if w.More() {
			at = w.Number()
		}
	}
	_, err := s.Commit(ctx, c)
	if at != 0 {
		s.remember(began, shard, record.ID(field), deed{revoked: at})
	}
	return at != 0, err
}

// recordEverywhere costs one call unless sessions are being adopted.
func (s *Store) recordEverywhere(ctx context.Context, field string) error {
	if kept, err := s.recordRevocation(ctx, 0, field); !kept {
		return err
	}
	return Each(ctx, Shards[1:], func(ctx context.Context, shard uint8) error {
		_, err := s.recordRevocation(ctx, shard, field)
		return err
	})
}
