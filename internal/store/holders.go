package store

import (
	"cmp"
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/link"
)

type holdRequest struct {
	record *format.Record
	holder format.Holder
	long   bool
}

func (q holdRequest) encode(s *Store) *call {
	key, until := s.Keys.Conversation(q.record.Ref().ID), strconv.FormatInt(q.record.HoldUntil(q.long).UnixMilli(), 10)
	return &call{Call: link.Call{Script: holdScript, Shard: key.Shard, Keys: []string{key.Name}, Args: []string{
		string(q.holder), strconv.FormatInt(q.record.ReadAt().UnixMilli(), 10), until, strconv.Itoa(len(until) + format.MaxHolders*len(q.holder)),
	}}}
}

// Hold records a holder of a conversation that has been read. It gives [ErrConflict] if
// that has ended since, or has too many. Only a later read can be kept.
func (s *Store) Hold(ctx context.Context, r *format.Record, holder format.Holder, long bool) error {
	_, err := s.commit(ctx, holdRequest{r, holder, long}, nil)
	return err
}

// recallAbandoned follows a call that was cancelled, as when a client hangs up. Its script
// may run all the same, and then leaves the holders' names in its receipt. Only an
// instance with a cache looks, so that the others pay nothing.
func (s *Store) recallAbandoned(ctx context.Context, c *call) {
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
				c.decodeNews(format.Split(text))
				_ = s.Recalls.Recall(ctx, c.held) // nobody is left to tell
				return
			}
		}
	}()
}

// finishRecalls waits for the holders of what other calls have ended in a shard: of one
// conversation or, if only is empty, of all.
func (s *Store) finishRecalls(ctx context.Context, shard uint8, only format.ID) error {
	list, now, err := s.readHash(ctx, s.Keys.Of(shard, format.Recalls, ""))
	var all []format.Held
	for field, stored := range list {
		id, isID := format.ParseID(field)
		if held, ok := format.ParseHeld(id, stored, now); ok && isID && id.Shard() == shard && (only == "" || id == only) {
			held.Ended = true
			all = append(all, held)
		}
	}
	switch {
	case errors.Is(err, format.ErrDamaged): // that must not stand in the way of an end
		return nil
	case len(all) == 0:
		return err
	}
	return s.Recalls.Recall(ctx, all)
}

// finishAllRecalls follows a walk, which passes over what has ended. err is the walk's.
func (s *Store) finishAllRecalls(ctx context.Context, err error) error {
	if !wentAhead(err) && !errors.Is(err, format.ErrDamaged) {
		return err
	}
	_, errs := inParallel(ctx, queuesOf(""), func(ctx context.Context, q Queue) (struct{}, error) {
		return struct{}{}, s.finishRecalls(ctx, q.Shard, "")
	})
	return cmp.Or(cmp.Or(errs...), err)
}
