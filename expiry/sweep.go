package expiry

import (
	"context"
	"time"
)

// sweep wakes every shard once an interval, unless another listener does.
//
// The listener that sweeps changes a shared value, the turn, each time. One that
// sees it changed by another stands by, so the load on Redis does not grow with
// the number of instances. A sweeper that is failing or has no free handler
// leaves the turn alone, as a dead one does, and the next listener joins in.
func (r *runner) sweep(ctx context.Context) {
	ticker := time.NewTicker(r.SweepInterval)
	defer ticker.Stop()
	r.wakeAll()
	var seen string
	for {
		var holding bool
		seen, holding = r.sweepOnce(ctx, seen)
		select {
		case <-ticker.C:
		case <-ctx.Done():
			if holding {
				ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), r.turnTimeout())
				defer cancel()
				_ = r.store.DropTurn(ctx) // the others would take it an interval later anyway
			}
			return
		}
	}
}

// sweepOnce returns the turn as it leaves it.
func (r *runner) sweepOnce(ctx context.Context, seen string) (turn string, taken bool) {
	ctx, cancel := context.WithTimeout(ctx, r.turnTimeout())
	defer cancel()
	turn, err := r.store.Turn(ctx)
	sweptByAnother := err == nil && turn != "" && turn != seen
	// With rare sweeps, a dead sweeper would be replaced too late to rely on it.
	r.standingBy.Store(sweptByAnother && r.SweepInterval <= time.Second)
	troubled := r.troubled.Swap(false) || len(r.slots) == cap(r.slots)
	if sweptByAnother {
		return turn, false
	}
	r.wakeAll()
	if err != nil || troubled {
		return turn, false
	}
	turn, err = r.store.TakeTurn(ctx, 4*r.SweepInterval)
	return turn, err == nil
}

// turnTimeout keeps a slow master of the turn's key from delaying the sweep of
// the others.
func (r *runner) turnTimeout() time.Duration { return min(r.SweepInterval/2, r.store.OpTimeout) }

func (r *runner) wakeShard(shard uint8) {
	select {
	case r.wake[shard] <- struct{}{}:
	default:
	}
}

func (r *runner) wakeAll() {
	for shard := range r.wake {
		r.wakeShard(uint8(shard))
	}
}
