package store

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

// turns orders the logins of users who are at their limit. A script may touch only the keys that
// it was given, and each such login changes whose key the next one needs. So they go one at a time
// on each instance. Each brings the keys of the next few seats to be evicted, as other instances
// take the first.
type turns struct {
	mu    sync.Mutex
	lines map[string]*line
	// hints holds, for each shard, what the last such login learned.
	hints [record.Shards]atomic.Pointer[hint]
}

type hint struct {
	user     string
	upcoming []record.ID
}

type line struct {
	front  chan struct{}
	length int
}

var errLine = fmt.Errorf("%w: too many logins of one user, who is at the limit, wait on this instance", link.ErrUnavailable)

// upcoming returns what a login is likely to evict, or nil.
func (t *turns) upcoming(login record.Ref) []record.ID {
	if h := t.hints[login.ID.Shard()].Load(); h != nil && h.user == login.User {
		return h.upcoming
	}
	return nil
}

func (t *turns) remember(login record.Ref, upcoming []record.ID) {
	if len(upcoming) > 0 {
		t.hints[login.ID.Shard()].Store(&hint{login.User, upcoming})
	} else if t.upcoming(login) != nil {
		t.hints[login.ID.Shard()].Store(nil)
	}
}

// wait waits for the user's earlier logins. It gives up with a quarter of the time
// left, so that in overload no login is stored after its caller has gone.
func (t *turns) wait(ctx context.Context, user string) (leave func(), err error) {
	t.mu.Lock()
	q := cmp.Or(t.lines[user], &line{front: make(chan struct{}, 1)})
	t.lines[user] = q
	q.length++
	t.mu.Unlock()
	forget := func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if q.length--; q.length == 0 {
			delete(t.lines, user)
		}
	}
	deadline, _ := ctx.Deadline()
	select {
	case q.front <- struct{}{}:
		return func() { <-q.front; forget() }, nil
	case <-time.After(time.Until(deadline) / 4 * 3):
		err = errLine
	case <-ctx.Done():
		err = link.Expired(ctx)
	}
	forget()
	return nil, err
}
