package store

import (
	"context"
	"strconv"

	"github.com/rollcall/rollcall/internal/format"
)

type renewRequest struct {
	format.Ref
	renew bool
}

func (q renewRequest) encode(s *Store) *call {
	return s.userCall(renewScript, q.ID.Shard(), q.User, []format.ID{q.ID}, strconv.FormatBool(q.renew))
}

type renewReply struct{ lastSeen int64 }

func (r *renewReply) decode(w *format.Words) { r.lastSeen = w.Number() }

// touch is a renewRequest under way. Once done is closed, lastSeen is set if it succeeded.
type touch struct {
	done chan struct{}
	renewReply
}

// Touch follows the read of a live record. It checks that the conversation could
// still be revoked and, if renew is set, moves its idle deadline. Calls that overlap
// share one script, as each has itself just seen the conversation live.
func (s *Store) Touch(ctx context.Context, r *format.Record, renew bool) (*format.Record, error) {
	req, mine := renewRequest{r.Ref(), renew}, &touch{done: make(chan struct{})}
	if !renew && req.User == "" {
		return r, nil
	}
	if other, underWay := s.touches.LoadOrStore(req, mine); !underWay {
		defer close(mine.done)
		defer s.touches.Delete(req)
	} else {
		select {
		case <-other.(*touch).done:
			if seen := other.(*touch).lastSeen; seen >= r.LastSeen().UnixMilli() {
				return r.Renewed(seen), nil
			}
		case <-ctx.Done():
		}
	}
	var rep renewReply
	_, err := s.commit(ctx, req, &rep)
	if r = r.Renewed(rep.lastSeen); err == nil && renew {
		err = s.keepPointer(ctx, r, r.Remaining())
	}
	if err != nil {
		return nil, err
	}
	mine.renewReply = rep
	return r, nil
}
