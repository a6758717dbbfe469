package link

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/redis/go-redis/v9"
)

const (
	// maxFlights is how many pipelines a lane has under way. With two, Redis
	// works on one while the replies to the other are read.
	maxFlights = 2
	// maxBatch is the most calls in one pipeline.
	maxBatch = 256
)

// lane lets concurrent calls to one master share pipelines. A call leaves at
// once if fewer than maxFlights are under way; if not, it leaves with the others
// that arrived meanwhile, as soon as one returns. Nothing waits for company.
type lane struct {
	link    *Link
	client  *redis.Client
	clocked bool // each pipeline starts with TIME

	mu      sync.Mutex
	waiting []*batch
	flights int
}

// batch is one pipeline.
type batch struct {
	// ctx ends when the replies are in, or one timeout after the first call joined.
	ctx    context.Context
	cancel context.CancelFunc
	calls  []call
	// now and err may be read once ctx has ended by cancellation.
	now int64
	err error
}

type call struct {
	ctx context.Context
	cmd redis.Cmder
}

var errNoReply = fmt.Errorf("no reply: %w", context.DeadlineExceeded)

// send runs cmd in the next pipeline. After an error, cmd must not be read.
func (ln *lane) send(ctx context.Context, cmd redis.Cmder) (now int64, err error) {
	b := ln.join(call{ctx, cmd})
	select {
	case <-b.ctx.Done():
	case <-ctx.Done():
		return 0, ctx.Err()
	}
	switch {
	case b.ctx.Err() != context.Canceled:
		return 0, errNoReply
	case b.err != nil:
		return 0, b.err
	}
	return b.now, cmd.Err()
}

func (ln *lane) join(c call) *batch {
	ln.mu.Lock()
	defer ln.mu.Unlock()
	var b *batch
	if n := len(ln.waiting); n > 0 && len(ln.waiting[n-1].calls) < maxBatch {
		b = ln.waiting[n-1]
	} else {
		b = &batch{}
		b.ctx, b.cancel = context.WithTimeout(context.Background(), ln.link.timeout)
		ln.waiting = append(ln.waiting, b)
	}
	b.calls = append(b.calls, c)
	if len(b.calls) == 1 && ln.flights < maxFlights {
		ln.flights++
		go ln.fly()
	}
	return b
}

// fly sends batches until none is waiting.
func (ln *lane) fly() {
	for b := ln.next(); b != nil; b = ln.next() {
		// If this goroutine is stuck past the deadline, another takes its place.
		stillOurs := context.AfterFunc(b.ctx, ln.fly)
		ln.exec(b)
		replaced := !stillOurs()
		b.cancel()
		if replaced {
			return
		}
	}
}

// next takes the oldest waiting batch, or gives up the flight if there is none.
func (ln *lane) next() *batch {
	ln.mu.Lock()
	defer ln.mu.Unlock()
	if len(ln.waiting) == 0 {
		ln.flights--
		return nil
	}
	b := ln.waiting[0]
	ln.waiting = slices.Delete(ln.waiting, 0, 1)
	return b
}

func (ln *lane) exec(b *batch) {
	if b.ctx.Err() != nil {
		return
	}
	cmds := make([]redis.Cmder, 0, len(b.calls)+1)
	var clock *redis.TimeCmd
	if ln.clocked {
		clock = redis.NewTimeCmd(b.ctx, "time")
		cmds = append(cmds, clock)
	}
	for _, c := range b.calls {
		if err := c.ctx.Err(); err != nil {
			c.cmd.SetErr(err) // its caller has given up, so it is not sent
		} else {
			cmds = append(cmds, c.cmd)
		}
	}
	pipe := ln.link.impatient(ln.client).Pipeline()
	_ = pipe.BatchProcess(b.ctx, cmds...) // only queues
	if _, err := pipe.Exec(b.ctx); err != nil {
		// An error that no command carries, such as a hook's, is everyone's.
		if !slices.ContainsFunc(cmds, func(c redis.Cmder) bool { return c.Err() != nil }) {
			b.err = err
			return
		}
	}
	if clock != nil {
		b.now, b.err = clock.Val().UnixMilli(), clock.Err()
	}
}
