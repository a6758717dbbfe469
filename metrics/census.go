package metrics

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/store"
)

// The shared key holds one of these, and its TTL says for how long that is so.
const (
	counting    = "counting"
	failed      = "failed"
	countFormat = "1 %d %d %d %d" // live, backlog, failing, oldest
)

const (
	// patience is well within Prometheus's ten seconds for a scrape.
	patience = 4 * time.Second
	poll     = 50 * time.Millisecond
	// aloneFactor stretches the interval while every instance counts for itself.
	aloneFactor = 4
)

var errFailed = errors.New("the last count, by this instance or another, failed")

// census shares one count between all instances. A count runs a script on every
// shard; whoever finds none in Redis makes it, and the others only read a key.
type census struct {
	store    *store.Store
	interval time.Duration

	mu    sync.Mutex
	own   store.Stats // the last count that could not be shared
	ownAt time.Time
}

// read asks Redis every time, so an outage shows at the next collection.
func (c *census) read(ctx context.Context) (store.Stats, error) {
	// The SDK drops the whole collection if its own deadline passes.
	limit := patience
	if deadline, ok := ctx.Deadline(); ok {
		limit = min(limit, time.Until(deadline)/2)
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()

	key := c.store.StatsKey()
	for {
		shared, err := c.ask(ctx, "get", key.Name)
		if err == nil && shared == "" {
			var taken string
			taken, err = c.ask(ctx, "set", key.Name, counting, "nx", "px", patience.Milliseconds())
			if err == nil && taken != "" {
				return c.countForAll(ctx)
			}
			shared = counting
		}
		switch {
		case redis.IsOOMError(err), redis.IsNoReplicasError(err), errors.Is(err, link.ErrWrongType):
			return c.countAlone(ctx)
		case err != nil:
			return store.Stats{}, err
		case shared == failed:
			return store.Stats{}, errFailed
		case shared != counting:
			var s store.Stats
			if _, err := fmt.Sscanf(shared, countFormat, &s.Live, &s.Backlog, &s.Failing, &s.Oldest); err != nil {
				return c.countAlone(ctx) // another release wrote it
			}
			return s, nil
		case !link.Sleep(ctx, poll):
			return store.Stats{}, link.Expired(ctx)
		}
	}
}

// ask runs a command on the shared key. A nil reply gives "".
func (c *census) ask(ctx context.Context, args ...any) (string, error) {
	cmd, _, err := link.Read(ctx, c.store.Link, c.store.StatsKey(), func() *redis.StringCmd { return redis.NewStringCmd(ctx, args...) })
	if err != nil {
		return "", err
	}
	return cmd.Val(), nil
}

func (c *census) countForAll(ctx context.Context) (store.Stats, error) {
	s, err := c.store.Stats(ctx)
	value, keep := fmt.Sprintf(countFormat, s.Live, s.Backlog, s.Failing, s.Oldest), c.interval
	if err != nil {
		value, keep = failed, min(keep, patience)
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience/8)
	defer cancel()
	_, _ = c.ask(ctx, "set", c.store.StatsKey().Name, value, "px", keep.Milliseconds()) // or the next to look counts again
	return s, err
}

// countAlone is for a Redis that answers and cannot share, as when it is full.
func (c *census) countAlone(ctx context.Context) (store.Stats, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.ownAt) >= aloneFactor*c.interval {
		s, err := c.store.Stats(ctx)
		if err != nil {
			return s, err
		}
		c.own, c.ownAt = s, time.Now()
	}
	return c.own, nil
}
