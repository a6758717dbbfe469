package main

import (
	"context"
	"iter"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// The store takes every record within its deadlines for live. The registry does not admit a
// pending login, or an impersonation that its actor no longer backs, and neither may an answer.

// admitted leaves out of a walk what the registry would not open.
func admitted(ctx context.Context, s *store.Store, walk iter.Seq2[*record.Record, error]) iter.Seq2[*record.Record, error] {
	return func(yield func(*record.Record, error) bool) {
		for r, err := range walk {
			var ended record.Reason
			if err == nil {
				_, ended, err = s.ReadParent(ctx, &r.Head)
			}
			if (err != nil || ended == "" && r.Class != record.Pending) && !yield(r, err) {
				return
			}
		}
	}
}
