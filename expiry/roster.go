package expiry

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/core/format"
	"github.com/rollcall/rollcall/internal/core/store"
)

// Enrol makes the Listener's group known: once it has returned, every end waits for
// the group, for up to the Retention. [Listener.Run] does so as it starts. Call it
// first if something must not happen until then, such as reporting ready.
func (l *Listener) Enrol(ctx context.Context) error {
	r, err := newRunner(*l)
	if err != nil {
		return err
	}
	return r.enrol(ctx)
}

func (r *runner) enrol(ctx context.Context) error {
	if err := r.queue.Enrol(ctx, r.group); err != nil {
		return fmt.Errorf("%w (enrolling the group %s)", err, r.group)
	}
	return nil
}

// roster is the groups, as read by a call that began at asked.
type roster struct {
	format.Roster
	asked time.Time
}

// rosterCache is the latest roster on which this group is active.
type rosterCache struct {
	latest      atomic.Pointer[roster]
	unreachable atomic.Bool   // the last read failed
	company     chan struct{} // gets an element when another group is seen
}

// readRoster enrols the group again if that is due.
func (r *runner) readRoster(ctx context.Context) (err error) {
	defer func() { r.roster.unreachable.Store(err != nil) }()
	for enrolled := false; ; enrolled = true {
		next := &roster{asked: time.Now()}
		if next.Roster, err = r.queue.Roster(ctx); err != nil {
			return err
		}
		if own, active := next.Find(r.group); active && (enrolled || own.Silence < r.queue.EnrolEvery()) {
			for old := r.roster.latest.Load(); old == nil || old.asked.Before(next.asked); old = r.roster.latest.Load() {
				r.roster.latest.CompareAndSwap(old, next)
			}
			if len(next.Roster) > 1 {
				signal(r.roster.company)
			}
			return nil
		}
		if err := r.enrol(ctx); err != nil {
			return err
		}
	}
}

// groupsFor returns the groups that are owed these logouts, this one among them. A
// roster that was read after they ended has every group that had enrolled by then.
//
// The roster is in one shard. While that is out of reach the last one serves, so
// that the other shards' logouts go on.
func (r *runner) groupsFor(ctx context.Context, due store.Due) []format.Group {
	if !r.roster.latest.Load().asked.After(due.Ended()) && !r.roster.unreachable.Load() {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_ = r.readRoster(ctx) // keepEnrolled reports a fault that lasts
	}
	return r.roster.latest.Load().Active()
}

// followOwn follows the group's own queues once there may be something in them.
func (r *runner) followOwn(ctx context.Context) {
	select {
	case <-r.roster.company:
		r.followAll(ctx, r.own)
	case <-ctx.Done():
	}
}

// keepEnrolled keeps the group from lapsing, learns of the others, and clears up
// after those that have lapsed.
func (r *runner) keepEnrolled(ctx context.Context) {
	var clearing atomic.Bool
	for {
		known := r.roster.latest.Load()
		for _, e := range known.Roster {
			if e.Obsolete && clearing.CompareAndSwap(false, true) {
				r.tasks.Go(func() {
					defer clearing.Store(false)
					if err := r.queue.Forget(ctx, e.Group, known.Active()); err != nil {
						r.warn(ctx, err)
					}
				})
			}
		}
		if !sleep(ctx, min(r.queue.EnrolEvery()/2, time.Second)) {
			return
		}
		if err := r.readRoster(ctx); err != nil {
			r.warn(ctx, err)
		}
	}
}
