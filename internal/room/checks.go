package room

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

const (
	// shareIfFull is that of each shard, where Redis is full and does not say how much it has.
	shareIfFull                   = 4 << 20 / record.Shards
	checksPerShare, checkInterval = 8, 5 * time.Minute
	// glance is how much an instance writes before it even asks whether a check is due.
	glance = 128 << 10
)

// checks paces an instance's checks of the share by the bytes that it writes, as nothing else fills Redis.
type checks struct {
	glanced atomic.Int64 // what had been written by the last glance

	turn    chan struct{} // has an element during a check, and guards the rest
	written int64         // by the last check
	at      time.Time
}

// AfterCall follows each call of the API, which gave err, and keeps waiting logouts within their
// share of Redis. It needs no listener. One call in each glance waits a little for the check, which
// slows a flood.
func (k *Keeper) AfterCall(ctx context.Context, err error) {
	full, glanced, written := link.IsFull(err), k.checks.glanced.Load(), k.store.Written.Load()
	if !full && (err != nil || written < glanced+glance || !k.checks.glanced.CompareAndSwap(glanced, written)) {
		return
	}
	patience, stop := context.WithTimeout(ctx, k.store.OpTimeout/8)
	defer stop()
	select {
	case k.checks.turn <- struct{}{}:
		go func() {
			defer func() { <-k.checks.turn; stop() }()
			if err := k.check(context.WithoutCancel(ctx), full); err != nil {
				k.store.Logger.WarnContext(ctx, "rollcall: could not check how much memory waiting logouts hold", "error", err)
			}
		}()
		<-patience.Done()
	case <-patience.Done():
	}
}

func (k *Keeper) check(ctx context.Context, full bool) error {
	interval := checkInterval
	if full {
		interval = time.Second
	}
	shareOf := func(shards []uint8) int64 {
		if full && k.store.Link.Memory(ctx, k.store.KeyOn(shards[0])).PerShard == 0 {
			return shareIfFull * int64(len(shards))
		}
		return k.store.Share(ctx, shards[0]) * int64(len(shards))
	}
	masters, written := k.store.Link.ShardsByMaster(ctx), k.store.Written.Load()
	isDue := func(shards []uint8) bool { return written-k.checks.written >= shareOf(shards)/checksPerShare }
	if time.Since(k.checks.at) < interval && !slices.ContainsFunc(masters, isDue) {
		return nil
	}
	k.checks.written, k.checks.at = written, time.Now()
	roster, err := k.queue.Roster(ctx)
	if err != nil {
		return err
	}
	return store.Each(ctx, masters, func(ctx context.Context, shards []uint8) error { return k.trim(ctx, roster, shards, shareOf(shards)) })
}
