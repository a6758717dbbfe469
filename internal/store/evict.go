package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/link"
)

// A script may touch only the keys that it was given, and each login at the limit
// changes whose key the next one needs. So a user's logins go one at a time on each
// instance, and each brings the keys of the next few seats to be evicted, as other
// instances take the first.
const (
	fewAhead, mostAhead = 32, 128
	// orderLength is how many logins one reading of the seats can serve.
	orderLength = 1024
)

// crowds knows the users who are at their limit.
type crowds struct {
	mu     sync.Mutex
	queues map[string]*loginQueue
	// hints holds, for each shard, what the last login of such a user learned.
	hints [format.Shards]atomic.Pointer[hint]
}

type hint struct {
	user     string
	upcoming []format.ID
}

type loginQueue struct {
	front  chan struct{}
	length int
}

var errLoginQueue = fmt.Errorf("%w: too many logins of one user, who is at the limit, wait on this instance", link.ErrUnavailable)

// commitLogin runs create.lua until it has what it needs.
func (s *Store) commitLogin(ctx context.Context, req Login, rep *createReply) (ends []format.End, err error) {
	user, hints, named := req.Identity.UserID, &s.crowds.hints[req.ID.Shard()], req.others
	req.ahead = fewAhead
	if h := hints.Load(); h == nil || h.user != user {
		if ends, err = s.commit(ctx, req, rep); !wantsMore(err) {
			return ends, err
		}
	}
	if !req.Limit.Reject || req.Class != "" && !req.ClassLimit.Reject { // refusals change nothing, so they need not wait for each other
		leave, err := s.crowds.enter(ctx, user)
		if err != nil {
			return nil, err
		}
		defer leave()
	}
	need, _ := errors.AsType[needError](err)
	if h := hints.Load(); h != nil && h.user == user {
		need.ids, err = h.upcoming, nil
	}

	for deadline, _ := ctx.Deadline(); ; req.ahead = min(2*req.ahead, mostAhead) {
		if need.progress { // until then, a full server may have refused to store it
			req.order = format.Order{}
		}
		if errors.Is(err, errCrowded) {
			seats, err := s.readSeats(ctx, user)
			if err != nil {
				return nil, err
			}
			req.order, need.ids = seats.Order(req.Limit.N, orderLength), seats.Live[:min(len(seats.Live), fewAhead)]
		}
		req.others = slices.Concat(named, need.ids)
		if ends, err = s.commit(ctx, req, rep); !wantsMore(err) {
			if errors.Is(err, ErrLimit) && len(need.ids) >= fewAhead {
				rep.upcoming = need.ids
			}
			s.crowds.remember(req.ID.Shard(), user, rep.upcoming)
			return ends, err
		}
		if need, _ = errors.AsType[needError](err); need.progress && time.Until(deadline) < s.OpTimeout/2 {
			return nil, ErrOverLimit
		}
	}
}

func wantsMore(err error) bool {
	_, need := errors.AsType[needError](err)
	return need || errors.Is(err, errCrowded)
}

func (c *crowds) remember(shard uint8, user string, upcoming []format.ID) {
	if len(upcoming) > 0 {
		c.hints[shard].Store(&hint{user, upcoming})
	} else if h := c.hints[shard].Load(); h != nil && h.user == user {
		c.hints[shard].Store(nil)
	}
}

// enter waits for the user's earlier logins. It gives up with a quarter of the time
// left, so that in overload no login is stored after its caller has gone.
func (c *crowds) enter(ctx context.Context, user string) (leave func(), err error) {
	c.mu.Lock()
	q := cmp.Or(c.queues[user], &loginQueue{front: make(chan struct{}, 1)})
	c.queues[user] = q
	q.length++
	c.mu.Unlock()
	forget := func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if q.length--; q.length == 0 {
			delete(c.queues, user)
		}
	}
	deadline, _ := ctx.Deadline()
	select {
	case q.front <- struct{}{}:
		return func() { <-q.front; forget() }, nil
	case <-time.After(time.Until(deadline) / 4 * 3):
		err = errLoginQueue
	case <-ctx.Done():
		err = link.Expired(ctx)
	}
	forget()
	return nil, err
}
