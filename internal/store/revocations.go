package store

import (
	"cmp"
	"context"
	"time"

	"github.com/rollcall/rollcall/internal/format"
)

// A session of another library is in no index, so a revocation cannot end it. It leaves
// its time instead, which create.lua compares with that of the session's login. The time
// is stored before anything is ended: an adoption either sees it, or is among the ended.

type revocationsRequest struct {
	shard      uint8
	keepFor    string
	kind, name string
}

func (q revocationsRequest) encode(s *Store) *call {
	c := s.shardCall(revocationsScript, q.shard, q.keepFor, q.kind, q.name)
	s.addKey(c, format.Revocations, "")
	return c
}

type revocationsReply struct{ kept bool }

func (r *revocationsReply) decode(w *format.Words) { r.kept = w.Number() == 1 }

// KeepRevocations makes every shard record revocations, and keep them, for d at least.
func (s *Store) KeepRevocations(ctx context.Context, d time.Duration) error {
	return s.inShards(ctx, 0, revocationsRequest{keepFor: millis(d)})
}

// recordRevocation reports whether the shard keeps them. The ends that follow wait for the
// replicas, which then have this too.
func (s *Store) recordRevocation(ctx context.Context, q revocationsRequest) (bool, error) {
	var rep revocationsReply
	_, err := s.commit(ctx, q, &rep)
	return rep.kept, err
}

// recordRevocationEverywhere costs one call unless sessions are being adopted.
func (s *Store) recordRevocationEverywhere(ctx context.Context, q revocationsRequest) error {
	if kept, err := s.recordRevocation(ctx, q); !kept {
		return err
	}
	return s.inShards(ctx, 1, q)
}

func (s *Store) inShards(ctx context.Context, first int, q revocationsRequest) error {
	var requests []revocationsRequest
	for shard := first; shard < format.Shards; shard++ {
		q.shard = uint8(shard)
		requests = append(requests, q)
	}
	_, errs := inParallel(ctx, requests, s.recordRevocation)
	return cmp.Or(errs...)
}
