package store

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/rollcall/rollcall/internal/cache/recall"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

// recallAbandoned follows a call that was cancelled, as when a client hangs up. Its script
// may run all the same, and then leaves the holders' names in its receipt. Only an
// instance with a cache looks, so that the others pay nothing.
func (s *Store) recallAbandoned(ctx context.Context, c *Call) {
	const most = 256 // at a time
	if !s.Recalls.HasMemory() {
		return
	}
	if s.abandoned.Add(1) > most {
		s.abandoned.Add(-1)
		return
	}
	go func() {
		defer s.abandoned.Add(-1)
		for pause := 10 * time.Millisecond; pause <= min(s.OpTimeout, time.Second) && link.Sleep(ctx, pause); pause *= 10 {
			if text, err := s.Link.Get(ctx, link.Key{Shard: c.Shard, Name: c.Keys[0]}); text != "" || err != nil {
				var receipt Call
				receipt.decodeNews(record.Split(text))
				_ = s.Recalls.Recall(ctx, receipt.held) // nobody is left to tell
				return
			}
		}
	}()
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
