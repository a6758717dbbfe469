package metrics

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/rollcall/rollcall/internal/queue"
)

// The shared value is a count or one of these, and its TTL says for how long that is so.
const (
	counting = "counting " // and a random name, by which the one who counts knows it
	failed   = "failed"
)

const (
	// patience is well within Prometheus's ten seconds for a scrape.
	patience = 4 * time.Second
	poll     = 50 * time.Millisecond
	// aloneFactor stretches the interval while every instance counts for itself.
	aloneFactor = 4
)

var errFailed = errors.New("the last count, by this instance or another, failed")

// counter shares one count between all instances. A count runs a script on every
// shard; whoever finds none in Redis makes it, and the others only read a key.
type counter struct {
	source   *queue.Service
	interval time.Duration

	mu    sync.Mutex
	own   count // the last count that could not be shared
	ownAt time.Time
}

// read asks Redis every time, so an outage shows at the next collection.
func (c *counter) read(ctx context.Context) (count, error) {
	// The SDK drops the whole collection if its own deadline passes.
	limit := patience
	if deadline, ok := ctx.Deadline(); ok {
		limit = min(limit, time.Until(deadline)/2)
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()

	mine := counting + rand.Text()
	for {
		shared, err := c.source.SharedStats().Get(ctx)
		if err == nil && shared == "" {
			if err = c.source.SharedStats().Set(ctx, mine, patience, "nx"); err == nil {
				continue
			}
		}
		switch {
		case errors.Is(err, queue.ErrCannotShare):
			return c.countAlone(ctx)
		case err != nil:
			return count{}, err
		case shared == mine:
			return c.countForAll(ctx)
		case shared == failed:
			return count{}, errFailed
		case !strings.HasPrefix(shared, counting):
			if n, ok := decode(shared); ok {
				return n, nil
			}
			return c.countAlone(ctx) // another release wrote it
		}
		select {
		case <-time.After(poll):
		case <-ctx.Done(): // which the next Get reports
		}
	}
}

func (c *counter) countForAll(ctx context.Context) (count, error) {
	s, err := c.source.Stats(ctx)
	value, keep := countOf(s).encode(), c.interval
	if err != nil {
		value, keep = failed, min(keep, patience)
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience/8)
	defer cancel()
	_ = c.source.SharedStats().Set(ctx, value, keep) // or the next to look counts again
	return countOf(s), err
}

// countAlone is for a Redis that answers and cannot share, as when it is full.
func (c *counter) countAlone(ctx context.Context) (count, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.ownAt) >= aloneFactor*c.interval {
		s, err := c.source.Stats(ctx)
		if err != nil {
			return count{}, err
		}
		c.own, c.ownAt = countOf(s), time.Now()
	}
	return c.own, nil
}
