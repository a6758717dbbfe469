package expiry

import (
	"context"
	"sync"
	"time"

	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/record"
)

// sweep wakes every shard once an interval, unless another listener of the group does.
//
// The listener that sweeps changes a shared value, the heartbeat, each time. One
// that sees it changed by another stands by, so the load on Redis does not grow
// with the number of instances. A sweeper that is failing or has no free handler
// leaves the heartbeat alone, as a dead one does, and the next listener joins in.
func (r *runner) sweep(ctx context.Context) {
	ticker := time.NewTicker(r.SweepInterval)
	defer ticker.Stop()
	for seen := ""; ; {
		var ours bool
		seen, ours = r.sweepOnce(ctx, seen)
		select {
		case <-ticker.C:
		case <-ctx.Done():
			if ours {
				ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), r.SweepInterval/2)
				defer cancel()
				_ = r.queue.Sweeper(r.group).Set(ctx, "", time.Millisecond) // the others would take over an interval later anyway
			}
			return
		}
	}
}

// sweepOnce returns the heartbeat as it leaves it.
func (r *runner) sweepOnce(ctx context.Context, seen string) (heartbeat string, ours bool) {
	ctx, cancel := context.WithTimeout(ctx, r.SweepInterval/2) // one slow master must not delay the others' sweep
	defer cancel()
	heartbeat, err := r.queue.Sweeper(r.group).Get(ctx)
	sweptByAnother := heartbeat != "" && heartbeat != seen
	// With rare sweeps, a dead sweeper would be replaced too late to rely on it.
	r.standingBy.Store(sweptByAnother && r.SweepInterval <= time.Second)
	behind := r.behind.Swap(false) || r.permits.exhausted()
	if sweptByAnother {
		return heartbeat, false
	}
	for i := range r.common {
		r.common[i].wake()
	}
	if err != nil || behind {
		return heartbeat, false
	}
	heartbeat = record.Random()
	return heartbeat, r.queue.Sweeper(r.group).Set(ctx, heartbeat, 4*r.SweepInterval) == nil
}

// listen wakes shards between sweeps, as Redis announces ends and alarms.
func (r *runner) listen(ctx context.Context) {
	var once sync.Once
	r.queue.Listen(ctx, queue.Wakeups{
		Enable: r.EnableNotifications,
		Shard: func(shard uint8) {
			if !r.standingBy.Load() {
				r.common[shard].wake()
			}
		},
		Off: func(cause error) {
			once.Do(func() {
				r.log.InfoContext(ctx, "rollcall: cannot count on keyspace notifications, so only the sweep is in use",
					"cause", cause, "sweep_interval", r.SweepInterval)
			})
		},
	})
}
