package store

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

var renewScript, touchScript = Script(lua("renew")), Script(lua("touch"))

type touchKey struct {
	id    record.ID
	renew bool
}

// touch is a call under way. Once done is closed, lastSeen is set if it succeeded.
type touch struct {
	done     chan struct{}
	lastSeen int64
}

// Touch follows the read of a live conversation. It checks that the conversation could still be
// revoked and, if renew is set, moves its idle deadline. It returns the time of the last renewal.
// Calls that overlap share one script, as each has itself just seen the conversation live.
func (s *Store) Touch(ctx context.Context, h *record.Head, renew bool) (lastSeen int64, _ error) {
	key, mine := touchKey{h.ID, renew}, &touch{done: make(chan struct{})}
	if !renew && h.User == "" {
		return h.LastSeen().UnixMilli(), nil
	}
	if other, underWay := s.touches.LoadOrStore(key, mine); !underWay {
		defer close(mine.done)
		defer s.touches.Delete(key)
	} else {
		select {
		case <-other.(*touch).done:
			if seen := other.(*touch).lastSeen; seen >= h.LastSeen().UnixMilli() {
				return seen, nil
			}
		case <-ctx.Done():
		}
	}
	lastSeen, err := h.ReadAt().UnixMilli(), ErrConflict
	if renew {
		err = s.renewAsRead(ctx, h)
	}
	if errors.Is(err, ErrConflict) {
		c := s.Call(touchScript, h.ID.Shard()).Conversations(h.ID).Index(h.User).Key(record.Due, "")
		c.forUser(h.User).Arg(strconv.FormatBool(renew))
		c.Reply = func(w *record.Words) { lastSeen = w.Number() }
		err = s.commitOnLive(ctx, c, h.Ref())
	}
	if err == nil && renew {
		err = s.KeepPointer(ctx, h, min(h.IdleTimeout, h.Created().Add(h.Lifetime).Sub(time.UnixMilli(lastSeen))))
	}
	if err == nil {
		mine.lastSeen = lastSeen
	}
	return lastSeen, err
}

// renewAsRead runs renew.lua, which is quick because Go has worked out the new header. It gives
// [ErrConflict] if the conversation needs more than that.
func (s *Store) renewAsRead(ctx context.Context, h *record.Head) error {
	stored, renewed, deadline := h.Renewal()
	if stored == "" || h.User == "" {
		return ErrConflict
	}
	now := h.ReadAt().UnixMilli()
	c := s.bareCall(renewScript, h.ID.Shard()).Conversations(h.ID).Key(record.User, h.User).Key(record.Due, "")
	c.Args = append(c.Args, stored, renewed, Number(now), Number(h.Expires().UnixMilli()), Number(deadline), Number(deadline-now+h.Retention.Milliseconds()), h.Ref().Member())
	return s.commitOnLive(ctx, c, h.Ref())
}
