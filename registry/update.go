package registry

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Update replaces the value in Redis with what change makes of it, atomically,
// and returns the result. change gets the zero value if there is none. It runs
// again if another write came between, so it should have no other effects. If
// it fails, nothing is written and Update returns its error. If other writes keep
// coming between until ctx's deadline, the error says so, and is no [ErrUnavailable].
//
// Calls for one attribute on one instance take turns, in the order of their arrival. A turn
// that lasts half of [Config.OpTimeout] no longer holds up the others.
func (a Attr[T]) Update(ctx context.Context, c *Conversation, change func(T) (T, error)) (v T, err error) {
	s, err := c.snapshot()
	if err != nil {
		return v, err
	}
	defer s.begin("update").end(ctx, &err)
	turn := s.store.Turns.In(attributeKey{s.ID, string(a)}, s.cfg.OpTimeout/2)
	defer turn.Leave()
	// Every conflict is another call's success, so the loop needs no limit.
	began := time.Now()
	for conflicts, pause := 0, time.Millisecond; ; conflicts, pause = conflicts+1, min(2*pause, 250*time.Millisecond) {
		inTurn := turn.Wait(ctx) // without a turn, it tries all the same
		tried, inChange := time.Now(), time.Duration(0)
		v, err = a.tryUpdate(ctx, s, func(old T) (T, error) {
			defer func(start time.Time) { inChange = time.Since(start) }(time.Now())
			return change(old)
		})
		if err == store.ErrConflict { //nolint:errorlint // never wrapped
			if inTurn { // only other instances came between, and a long pause would starve this one's line
				pause = min(pause, max(time.Since(tried), time.Millisecond))
			}
			link.Sleep(ctx, rand.N(pause)) // if ctx ends, the next try says so
			continue
		}
		// Redis is to blame only if it took most of the time.
		if conflicts > 0 && ctx.Err() != nil && errors.Is(err, ErrUnavailable) && time.Since(tried)-inChange < time.Since(began)/2 {
			err = attributeError(string(a), fmt.Errorf("contention: other writes came between, %d times in a row: %w", conflicts, ctx.Err()))
		}
		return v, err
	}
}

type attributeKey struct {
	conversation record.ID
	name         string
}

func (a Attr[T]) tryUpdate(ctx context.Context, s *snapshot, change func(T) (T, error)) (T, error) {
	var zero, v T
	old, err := s.store.ReadAttribute(ctx, s.ID, string(a))
	if err != nil {
		return zero, err
	}
	if old != "" {
		if v, err = a.decode(s, old); err != nil {
			return zero, err
		}
	}
	if v, err = change(v); err != nil {
		return zero, err
	}
	attrs, err := s.encode(s.Ref, []Change{a.To(v)})
	if err != nil {
		return zero, err
	}
	if err := s.write(ctx, attrs, &old); err != nil {
		return zero, err
	}
	return v, nil
}
