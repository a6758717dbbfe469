package cache

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/cache/recall"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// feed tells the cache of changes for which nobody sends a recall: their caller has hung up, run
// out of time or died, or a failover has lost the record of the holders. It lasts as long as its inbox.
type feed struct {
	inbox *recall.Inbox
	tried chan struct{} // closed once the subscription has first started or failed
	// up says that the subscription delivers. Nothing is kept while it does not.
	up atomic.Bool
}

var errNoFeed = errors.New("its subscription to changes is down, or this user may not SUBSCRIBE")

// follow returns nil once the feed of an inbox is up. It starts that if need be.
func (c *Cache) follow(ctx context.Context, inbox *recall.Inbox) error {
	c.starting.Lock()
	f := c.feed.Load()
	if f == nil || f.inbox.Context().Err() != nil {
		f = &feed{inbox: inbox, tried: make(chan struct{})}
		c.feed.Store(f)
		go c.listen(f)
		go c.watchMasters(inbox.Context())
	}
	c.starting.Unlock()
	select {
	case <-f.tried:
	case <-ctx.Done():
	}
	if !f.up.Load() {
		return errNoFeed
	}
	return nil
}

// listen drops each conversation whose change or end is published, and everything after a gap.
func (c *Cache) listen(f *feed) {
	tried := sync.OnceFunc(func() { close(f.tried) })
	defer tried()
	defer f.up.Store(false)
	c.store.SubscribeEnds(f.inbox.Context(), link.Subscription{
		Channels: []string{c.store.Keys.Changes},
		Ping:     time.Second,
		Message: func(_, message string) {
			word, _, _ := strings.Cut(message, " ")
			if id, ok := record.ParseID(word); ok {
				c.table.Drop(id)
			} else {
				c.table.DropAll()
			}
		},
		State: func(err error) {
			f.up.Store(false)
			c.table.DropAll()
			f.up.Store(err == nil)
			tried()
		},
	})
}

// watchMasters drops everything when a master is replaced, restarts, falls silent or begins to
// evict. A cache that has all that it is asked for would otherwise never call that master.
func (c *Cache) watchMasters(ctx context.Context) {
	const interval = time.Second
	type state struct {
		history string
		evicts  bool
	}
	shards := store.Shards
	if c.store.Link.Wrapped() { // each shard would cost a command
		shards = shards[:1]
	}
	for before := []state(nil); ; {
		now, errs := store.InParallel(ctx, shards, func(ctx context.Context, shard uint8) (state, error) {
			key := c.store.KeyOn(shard)
			history, err := c.store.Link.History(ctx, key, interval)
			return state{history, c.store.Link.Memory(ctx, key).Evicts}, err
		})
		if cmp.Or(errs...) != nil || before != nil && !slices.Equal(before, now) {
			c.table.DropAll()
		}
		if before = now; !link.Sleep(ctx, interval) {
			return
		}
	}
}
