package queue

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Waiting logouts may hold a quarter of a master's maxmemory. If the master does not say
// what that is, it is taken to be 2 GiB over all shards, or 16 MiB once Redis is full.
const (
	logoutsShare                  = 4
	assumedMemory, assumedIfFull  = 2 << 30, 16 << 20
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

// KeepRoom follows each call of the API, which gave err, and keeps waiting logouts within their
// share of Redis. It needs no listener. One call in each glance waits a little for the check, which
// slows a flood.
func (s *Service) KeepRoom(ctx context.Context, err error) {
	full, glanced, written := err != nil && redis.IsOOMError(err), s.checks.glanced.Load(), s.store.Written.Load()
	if !full && (err != nil || written < glanced+glance || !s.checks.glanced.CompareAndSwap(glanced, written)) {
		return
	}
	patience, stop := context.WithTimeout(ctx, s.store.OpTimeout/8)
	defer stop()
	select {
	case s.checks.turn <- struct{}{}:
		go func() {
			defer func() { <-s.checks.turn; stop() }()
			if err := s.check(context.WithoutCancel(ctx), full); err != nil {
				s.store.Logger.WarnContext(ctx, "rollcall: could not check how much memory waiting logouts hold", "error", err)
			}
		}()
		<-patience.Done()
	case <-patience.Done():
	}
}

func (s *Service) check(ctx context.Context, full bool) error {
	assumed, interval := int64(assumedMemory), checkInterval
	if full {
		assumed, interval = assumedIfFull, time.Second
	}
	shareOf := func(shards []uint8) int64 {
		memory := s.store.Link.Memory(ctx, s.store.Keys.Of(shards[0], record.Due, ""))
		return cmp.Or(memory.PerShard, assumed/record.Shards) * int64(len(shards)) / logoutsShare
	}
	masters, written := slices.Collect(maps.Values(s.store.Link.ShardsByMaster(ctx))), s.store.Written.Load()
	isDue := func(shards []uint8) bool { return written-s.checks.written >= shareOf(shards)/checksPerShare }
	if time.Since(s.checks.at) < interval && !slices.ContainsFunc(masters, isDue) {
		return nil
	}
	s.checks.written, s.checks.at = written, time.Now()
	roster, err := s.Roster(ctx)
	if err != nil {
		return err
	}
	return store.Each(ctx, masters, func(ctx context.Context, shards []uint8) error { return s.trim(ctx, roster, shards, shareOf(shards)) })
}
