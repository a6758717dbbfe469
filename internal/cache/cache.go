// Package cache is the near cache of registry.Config.CacheBytes. Without that setting,
// none of it runs.
//
// An instance that keeps reading a conversation unchanged has itself recorded in it as a
// holder. From then on it keeps what any read returns, until the hold ends or package
// recall takes it away.
package cache

import (
	"context"
	_ "embed"
	"errors"
	"hash/maphash"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/cache/recall"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

const (
	// MinBytes is the smallest size.
	MinBytes = 1 << 20
	// pause is how long nothing more is held after Redis has refused.
	pause = 5 * time.Second
)

// Cache is safe for concurrent use.
type Cache struct {
	store *store.Store
	table *table
	seed  maphash.Seed

	starting     sync.Mutex // held while a feed starts
	feed         atomic.Pointer[feed]
	refusedAt    atomic.Pointer[time.Time]
	warnEviction sync.Once
}

// New returns the cache of a Store that has not been used yet. It does not talk to Redis.
func New(s *store.Store, bytes int64) *Cache {
	c := &Cache{store: s, table: newTable(bytes), seed: maphash.MakeSeed()}
	s.Recalls.Memory = c.table
	return c
}

// Get returns a live record as Redis would at the time now, or nil.
func (c *Cache) Get(id record.ID, now time.Time) *record.Record {
	// First the lease: one that is extended later may have been earned by dropping this very record.
	inbox := c.store.Recalls.Inbox()
	if inbox == nil || !inbox.Leased(now) {
		return nil
	}
	kept, age := c.table.use(id, inbox, now)
	if kept == nil {
		return nil
	}
	inbox.Need(now, kept.life-age)
	return kept.record.After(age)
}

// AwaitLease waits a little if only a late lease has kept Get from answering at a time, and reports whether it did.
func (c *Cache) AwaitLease(ctx context.Context, id record.ID, at time.Time) bool {
	inbox := c.store.Recalls.Inbox()
	if inbox == nil || inbox.Leased(at) || !c.table.has(id) {
		return false
	}
	inbox.AwaitLease(ctx)
	return true
}

// Miss is a read from Redis that is about to be sent.
type Miss struct {
	cache *Cache
	sent  time.Time
	drops uint64
}

// Miss must come before the read, so that a recall that overtakes its reply is noticed.
func (c *Cache) Miss(id record.ID, now time.Time) Miss { return Miss{c, now, c.table.drops(id)} }

// Found takes the live record that the read has returned, for a token that opens it. It
// may talk to Redis, for up to OpTimeout from the start of the read.
func (m Miss) Found(ctx context.Context, r *record.Record) {
	c, f := m.cache, m.cache.feed.Load()
	held, ok := recall.HeldAt(&r.Head)
	// The caller has its answer already, so it is not kept waiting for long.
	deadline := m.sent.Add(min(c.store.OpTimeout, time.Since(m.sent)+time.Second))
	switch {
	case r.Class.Exempt(): // an impersonation depends on its actor's conversation
	case ok && f != nil && f.up.Load() && slices.Contains(held.Holders, f.inbox.Name):
		// Redis counts the hold from no earlier than the read was sent. The rest is for clocks that drift.
		life := min(held.Left, keepFor(&r.Head))*499/500 - 2*time.Millisecond
		if !c.evictable(ctx, r.ID, deadline) {
			f.inbox.Need(m.sent, life)
			c.table.keep(&kept{record: r, inbox: f.inbox, sent: m.sent, life: life}, m.drops)
		}
	case keepFor(&r.Head) > 0 && (!ok || len(held.Holders) < recall.MaxHolders):
		hold, paid := c.table.count(r.ID, r.Fingerprint(c.seed), m.sent, r.RenewalInterval())
		if hold && c.table.fits(r) && !c.evictable(ctx, r.ID, deadline) {
			c.hold(ctx, r, paid, deadline)
		}
	}
}

// evictable reports whether Redis may evict the index by which a revocation finds a conversation.
// Only a read from Redis would notice that.
func (c *Cache) evictable(ctx context.Context, id record.ID, deadline time.Time) bool {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	evicts := c.store.Link.Memory(ctx, c.store.Keys.Conversation(id)).Evicts
	if evicts && ctx.Err() == nil {
		c.warnEviction.Do(func() {
			c.store.Logger.WarnContext(ctx, "rollcall: the cache takes nothing from a Redis that may evict keys; set maxmemory-policy to noeviction, and allow INFO")
		})
	}
	return evicts
}

// Wrote tells that this instance has written to a conversation, maybe what it already had.
func (c *Cache) Wrote(id record.ID) { c.table.uncount(id) }

func (c *Cache) hold(ctx context.Context, r *record.Record, long bool, deadline time.Time) {
	if at := c.refusedAt.Load(); at != nil && time.Since(*at) < pause {
		return
	}
	bounded, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	inbox, err := c.store.Recalls.Open(bounded)
	if err == nil {
		err = c.follow(bounded, inbox)
	}
	if err == nil {
		err = c.register(bounded, &r.Head, inbox, long)
	}
	if err != nil && ctx.Err() == nil && !errors.Is(err, store.ErrConflict) && !errors.Is(err, record.ErrNotFound) && !record.Unreadable(err) {
		if last := c.refusedAt.Swap(new(time.Now())); last == nil || time.Since(*last) >= pause {
			c.store.Logger.WarnContext(ctx, "rollcall: the cache takes nothing new for a while", "error", err)
		}
	}
}

var (
	//go:embed hold.lua
	holdSource string
	holdScript = store.Script(holdSource)
)

// keepFor is how long a read may stand in for others: until the next renewal or, if
// that is overdue, the next check of the seat.
func keepFor(h *record.Head) time.Duration {
	left := h.UntilRenewal()
	if left <= 0 {
		left = h.UntilCheck()
	}
	return min(left, h.Remaining(), h.Retention)
}

// register records a holder of a conversation that has been read. A long hold outlasts a few
// renewals. Only a later read can be kept. It gives [store.ErrConflict] if there are too many holders.
func (c *Cache) register(ctx context.Context, h *record.Head, inbox *recall.Inbox, long bool) error {
	left := keepFor(h)
	if long {
		left += (recall.LongHold - 1) * h.RenewalInterval()
	}
	inbox.Need(time.Now(), left)
	holder, until := inbox.Name, h.ReadAt().Add(min(left, h.Remaining(), h.Retention))
	call := c.store.Call(holdScript, h.ID.Shard()).Conversations(h.ID)
	call.Arg(string(holder), store.Number(h.ReadAt().UnixMilli()), store.Number(until.UnixMilli()), store.Number(recall.MaxHolders*len(holder)))
	_, err := c.store.Commit(ctx, call)
	return err
}
