package link

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// minSenders is how many pipelines leave without delay. With two, Redis
	// works on one while the replies to the other are read.
	minSenders = 2
	// senderGap is how long after the last pipeline left a further one may, if
	// the others are still under way: Redis is far off, or one of them is stuck.
	senderGap = 4 * time.Millisecond
)

// pipeliner lets concurrent calls to one master share pipelines. A call leaves at
// once if a sender is free; if not, it leaves with the others that arrived
// meanwhile, as soon as one is. Nothing waits for company.
type pipeliner struct {
	*node
	clocked    bool // each pipeline starts with TIME
	maxSenders int

	mu       sync.Mutex
	waiting  []*call
	senders  int
	lastSent time.Time
	window   window
	// refusing is set from a refusal until the next pipeline has left, so that the refusals between cost next to nothing.
	refusing atomic.Bool
}

type call struct {
	ctx      context.Context
	cmd      redis.Cmder
	weight   int
	reply    replyID // zero for a write
	replicas int     // to wait for
	arrived  time.Time
	waited   bool // it found no sender free

	// now and err may be read once done is closed.
	done chan struct{}
	now  int64
	err  error
}

func (c *call) finish(now int64, err error) {
	c.now, c.err = now, err
	close(c.done)
}

var errNoReply = fmt.Errorf("no reply: %w", context.DeadlineExceeded)

// send runs c in a pipeline. After an error, its command must not be read.
func (p *pipeliner) send(c *call) (now int64, err error) {
	c.arrived, c.done = time.Now(), make(chan struct{})
	if err := p.join(c); err != nil {
		return 0, err
	}
	select {
	case <-c.done:
	case <-c.ctx.Done():
		return 0, c.ctx.Err()
	}
	if c.err != nil {
		return 0, c.err
	}
	return c.now, c.cmd.Err()
}

func (p *pipeliner) join(c *call) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.window.admit(c, p.waiting) {
		p.refusing.Store(true)
		return errOverloaded
	}
	p.waiting = append(p.waiting, c)
	if c.waited = !p.senderFree(c.arrived); !c.waited {
		p.senders++
		p.lastSent = c.arrived
		go p.drain()
	}
	return nil
}

func (p *pipeliner) senderFree(now time.Time) bool {
	return p.senders < p.maxSenders && (p.senders < minSenders || p.window.open() && now.Sub(p.lastSent) > senderGap)
}

// drain sends pipelines until no call is waiting.
func (p *pipeliner) drain() {
	growStack(0)
	for b := p.next(); len(b.calls) > 0; b = p.next() {
		// No call that waits is older, so this deadline serves for those as well.
		ctx, cancel := context.WithDeadline(context.Background(), b.calls[0].arrived.Add(p.link.timeout))
		// If this goroutine is stuck past it, another takes its place.
		stillOurs := context.AfterFunc(ctx, func() {
			p.finish(b, 0, errNoReply)
			p.drain()
		})
		now, err := p.exec(ctx, b.calls)
		replaced := !stillOurs()
		cancel()
		if replaced {
			return
		}
		// In a busy process, the goroutines that are ready to run bring more calls. A longer pipeline saves system calls.
		if waiting := p.finish(b, now, err); len(b.calls) > 1 && waiting < 32 {
			runtime.Gosched()
		}
	}
}

// growStack gives a new goroutine the stack that go-redis needs in one step,
// while there is little to copy. That saves a lone call some microseconds.
//
//go:noinline
func growStack(i int) byte {
	var frame [10 << 10]byte
	return frame[i]
}

// next takes the calls of one pipeline, or retires its sender if there are none.
func (p *pipeliner) next() (b batch) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.senders <= minSenders || p.window.open() {
		b, p.waiting = p.window.take(p.waiting)
		p.refusing.Store(false)
	}
	if len(b.calls) == 0 {
		p.senders--
	} else {
		p.lastSent = b.sent
	}
	return b
}

// finish returns how many calls are waiting.
func (p *pipeliner) finish(b batch, now int64, err error) (waiting int) {
	p.mu.Lock()
	p.window.returned(b, err == nil && b.calls[0].cmd.Err() == nil)
	waiting = len(p.waiting)
	p.mu.Unlock()
	for _, c := range b.calls {
		c.finish(now, err)
	}
	return waiting
}

// exec runs one pipeline. Its error is every call's; the commands carry their own.
func (p *pipeliner) exec(ctx context.Context, calls []*call) (now int64, err error) {
	pipe := p.link.withReadTimeout(p.client).Pipeline()
	var clock *redis.TimeCmd
	if p.clocked {
		clock = pipe.Time(ctx)
	}
	distinct, copyReplies := distinctCalls(calls)
	for _, c := range distinct {
		_ = pipe.Process(ctx, c.cmd) // only queues
	}
	if replicas := calls[0].replicas; replicas > 0 {
		defer p.addWait(ctx, pipe, replicas)()
	}
	cmds, err := pipe.Exec(ctx)
	copyReplies()
	if p.clocked {
		// Also after a failure, which a large reply may have caused.
		for _, c := range distinct {
			p.link.replies.note(c.reply, c.cmd)
		}
	}
	// An error that no command carries, such as a hook's, is everyone's.
	if err != nil && slices.ContainsFunc(cmds, func(c redis.Cmder) bool { return c.Err() != nil }) {
		err = nil
	}
	if err == nil && clock != nil {
		now, err = clock.Val().UnixMilli(), clock.Err()
	}
	return now, err
}
