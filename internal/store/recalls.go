package store

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"github.com/rollcall/rollcall/internal/cache/recall"
	"github.com/rollcall/rollcall/internal/record"
)

// recallUnchanged follows a call that has read a conversation and found nothing to change. It may
// be the repeat of one that stored its change and then failed, so it waits for the caches too.
func (s *Store) recallUnchanged(ctx context.Context, h *record.Head) error {
	if held, ok := recall.HeldAt(h); ok {
		return s.Recalls.Recall(ctx, []recall.Held{held})
	}
	return nil
}

// finishRecalls follows work that passes over what other calls have ended. Those calls may still
// be waiting for the caches, so it waits too, for the conversations that it is asked about.
// err is the work's.
func (s *Store) finishRecalls(ctx context.Context, err error, shards []uint8, about func(record.Ref) bool) error {
	if err != nil && !record.Unreadable(err) {
		return err
	}
	return cmp.Or(Each(ctx, shards, func(ctx context.Context, shard uint8) error {
		list, now, err := s.ReadHash(ctx, s.Keys.Of(shard, record.Recalls, ""))
		var all []recall.Held
		for field, stored := range list {
			id, isID := record.ParseID(field)
			parts := strings.SplitN(stored, " ", 3) // the holders, in two words, and the user
			if held, ok := recall.ParseHeld(id, stored, now); ok && isID && id.Shard() == shard && about(record.Ref{ID: id, User: parts[len(parts)-1]}) {
				held.Ended = true
				all = append(all, held)
			}
		}
		if len(all) > 0 {
			return s.Recalls.Recall(ctx, all)
		} else if errors.Is(err, record.ErrDamaged) { // that must not stand in the way of an end
			return nil
		}
		return err
	}), err)
}

func (s *Store) finishRecall(ctx context.Context, id record.ID) error {
	return s.finishRecalls(ctx, nil, []uint8{id.Shard()}, func(r record.Ref) bool { return r.ID == id })
}
