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
	// waryFor is how long all shards are swept in each interval, once the net has caught something.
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
		switch missed := r.missedAt.Load(); {
		case r.standingBy.Load():
		case !r.pulse.audible() || missed != nil && time.Since(*missed) < waryFor:
			r.common.wake()
		default:
			// With queues of the group's own, each look costs twice as much.
			if ticks++; ticks < netTicks || ticks < 2*netTicks && r.ownInUse.Load() {
				continue
			}
			for i := range netShards {
				signal(r.common[next+i].swept)
			}
			ticks, next = 0, (next+netShards)%len(r.common)
		}
	}
}

// missed follows a logout that only the safety net has found.
func (r *runner) missed(ctx context.Context) {
	if last := r.missedAt.Swap(new(time.Now())); last == nil || time.Since(*last) >= waryFor {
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
