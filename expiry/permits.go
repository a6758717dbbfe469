package expiry

import (
	"context"
	"sync"
	"time"

	"github.com/rollcall/rollcall/internal/queue"
)

// batchWait is how long a claim waits for more permits, and a finished handler for
// the others of its claim. In a backlog, that lets each script serve many logouts.
const batchWait = 5 * time.Millisecond

// kind tells first attempts from retries.
type kind int

const first, retry kind = 0, 1

// permits limits the logouts that this listener has claimed and not finished.
//
// There is one for each handler. If Redis is distant and handlers are quick, there
// are up to seven more, as a logout then spends most of its time on the way here.
// Retries get three quarters of the handlers at most, and wait in a line of their
// own, so a first attempt never waits for them.
type permits struct {
	handlers int
	lines    [2]sync.Mutex    // by kind; only the first in line takes permits
	freed    [2]chan struct{} // wakes that one

	mu        sync.Mutex
	used      [2]int
	roundTrip time.Duration // the shortest seen
	handling  time.Duration // what the last logout took, from its arrival
}

func newPermits(handlers int) *permits {
	return &permits{
		handlers: min(handlers, 1<<24), freed: [2]chan struct{}{make(chan struct{}, 1), make(chan struct{}, 1)},
		roundTrip: time.Hour, handling: queue.Never,
	}
}

func (p *permits) observeRoundTrip(d time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.roundTrip = min(p.roundTrip, d)
}

func (p *permits) observeHandling(d time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.handling = max(d, time.Millisecond)
}

// take takes up to n permits, and returns how many were free.
func (p *permits) take(k kind, n int) (free int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	free = p.handlers*int(1+min(2*p.roundTrip/p.handling, 7)) - p.used[first] - p.used[retry]
	if k == retry {
		free = min(free, max(p.handlers*3/4, 1)-p.used[retry])
	}
	free = max(free, 0)
	p.used[k] += min(n, free)
	return free
}

func (p *permits) exhausted() bool { return p.take(first, 0) == 0 }

// share is the most permits for one claim while others wait in line. The slower the
// handlers, the fewer, so that every shard's turn comes soon.
func (p *permits) share() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return max(int(queue.MaxClaims*time.Millisecond/p.handling), 2)
}

// acquire waits for one permit and takes up to n. It may return 0 if ctx ends.
func (p *permits) acquire(ctx context.Context, k kind, n int) (taken int) {
	p.lines[k].Lock()
	defer p.lines[k].Unlock()
	if n = min(n, p.handlers); p.exhausted() {
		n = min(n, p.share())
	}
	for timeout := (<-chan time.Time)(nil); ctx.Err() == nil; {
		if taken = min(n, taken+p.take(k, n-taken)); taken == n {
			break
		} else if taken > 0 && timeout == nil {
			timeout = time.After(batchWait)
		}
		select {
		case <-p.freed[k]:
		case <-timeout:
			return taken
		case <-ctx.Done():
		}
	}
	return taken
}

func (p *permits) release(k kind, n int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.used[k] -= n
	for _, freed := range p.freed {
		signal(freed)
	}
}
