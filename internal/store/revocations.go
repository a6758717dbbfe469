package store

import (
	"cmp"
	"context"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

// A session of another library is in no index, so a revocation cannot end it. It leaves its time
// instead, under one of these fields, for [Terms.UnrevokedSince]. The time is stored before
// anything is ended: an adoption either sees it, or is among the ended.
const revokedUser, revokedLabel, revokedEveryone = "u", "l", "e"

// KeepRevocations makes every shard record revocations, and keep them, for d at least.
func (s *Store) KeepRevocations(ctx context.Context, d time.Duration) error {
	return s.recordInShards(ctx, Shards, Millis(d), "")
}

// recordRevocation reports whether the shard keeps them. The ends that follow wait for the
// replicas, which then have this too.
func (s *Store) recordRevocation(ctx context.Context, shard uint8, keepFor, field string) (kept bool, _ error) {
	c := s.Call(revocationsScript, shard).Key(record.Revocations, "").Arg(keepFor, field)
	c.Reply = func(w *record.Words) { kept = w.Number() == 1 }
	_, err := s.Commit(ctx, c)
	return kept, err
}

// recordEverywhere costs one call unless sessions are being adopted.
func (s *Store) recordEverywhere(ctx context.Context, field string) error {
	if kept, err := s.recordRevocation(ctx, 0, "", field); !kept {
		return err
	}
	return s.recordInShards(ctx, Shards[1:], "", field)
}

func (s *Store) recordInShards(ctx context.Context, shards []uint8, keepFor, field string) error {
	_, errs := InParallel(ctx, shards, func(ctx context.Context, shard uint8) (bool, error) {
		return s.recordRevocation(ctx, shard, keepFor, field)
	})
	return cmp.Or(errs...)
}
