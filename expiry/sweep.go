package expiry

import (
	"context"
	"sync"
	"time"

	"github.com/rollcall/rollcall/internal/queue"
)

// Scripts announce whatever makes a logout due sooner, and each shard has a timer for the rest. So the
// sweep is only a safety net, unless announcements do not arrive.
const (
	// The safety net looks at netShards shards in every netTicks intervals. By default, a round takes 64 seconds.
	netShards, netTicks = 16, 8
	// waryFor is how long all shards are swept in each interval, after a sweep has found what nobody announced.
	waryFor = 5 * time.Minute
)

// sweep finds the logouts that were not announced.
func (r *runner) sweep(ctx context.Context) {
	for tick, ticks, next := time.Tick(r.SweepInterval), 0, 0; ; {
		select {
		case <-tick:
		case <-ctx.Done():
			return
		}
		switch {
		case r.standingBy.Load():
		case !r.pulse.audible():
			r.common.wake()
		case r.wary():
			probe(r.common[:])
		default:
			// With queues of the group's own, each look costs twice as much.
			if ticks++; ticks < netTicks || ticks < 2*netTicks && r.ownInUse.Load() {
				continue
			}
			probe(r.common[next : next+netShards])
			ticks, next = 0, (next+netShards)%len(r.common)
		}
	}
}

func probe(shards []shard) {
	for i := range shards {
		signal(shards[i].swept)
	}
}

func (r *runner) wary() bool {
	at := r.missedAt.Load()
	return at != nil && time.Since(*at) < waryFor
}

// judgeMiss takes how overdue a logout was that only a sweep has found. Its announcement may have been on the way.
func (r *runner) judgeMiss(ctx context.Context, overdue time.Duration) {
	switch wary := r.wary(); {
	case wary && overdue > r.SweepInterval/2:
		r.missedAt.Store(new(time.Now()))
	case !wary && overdue > time.Second:
		r.missedAt.Store(new(time.Now()))
		r.log.WarnContext(ctx, "rollcall: found a logout that nobody announced, so the listener sweeps often for a while; may every instance PUBLISH?")
	}
}

// listen wakes shards as Redis announces ends, deadlines and alarms.
func (r *runner) listen(ctx context.Context) {
	var once sync.Once
	r.queue.Listen(ctx, queue.Wakeups{
		Enable: r.EnableNotifications,
		Beat:   r.hearBeat,
		Shard: func(shard uint8) {
			if !r.standingBy.Load() {
				r.common[shard].wake()
			}
		},
		Off: func(cause error) {
			once.Do(func() {
				r.log.InfoContext(ctx, "rollcall: cannot count on keyspace notifications, so the listener relies on timers and the sweep",
					"cause", cause, "sweep_interval", r.SweepInterval)
			})
		},
	})
}
