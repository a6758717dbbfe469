package expiry

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/queue"
)

// Enrol makes the Listener's group known: once it has returned, every end waits for
// the group, for up to the Retention. [Listener.Run] does so as it starts. Call it
// first if something must not happen until then, such as reporting ready.
func (l *Listener) Enrol(ctx context.Context) error {
	r, err := newRunner(*l)
	if err != nil {
		return err
	}
	return r.enrol(ctx, nil)
}

func (r *runner) enrol(ctx context.Context, lost queue.Roster) error {
	asked := time.Now()
	groups, err := r.queue.Enrol(ctx, r.group, lost)
	if err != nil {
		return fmt.Errorf("%w (enrolling the group %s)", err, r.group)
	}
	r.keepRoster(&roster{groups, asked})
	return nil
}

// roster is the groups, as read by a call that began at asked.
type roster struct {
	queue.Roster
	asked time.Time
}

// keepRoster keeps the latest roster on which this group is active.
func (r *runner) keepRoster(next *roster) {
	for old := r.roster.Load(); old == nil || old.asked.Before(next.asked); old = r.roster.Load() {
		r.roster.CompareAndSwap(old, next)
	}
	if len(next.Roster) > 1 {
		r.useOwnQueues()
	}
}

func (r *runner) useOwnQueues() {
	if !r.ownInUse.Swap(true) {
		r.own.wake()
	}
}

// readRoster writes only if it must: to enrol a group that gets no logouts, or to mend
// the roster from what this listener knew of it.
func (r *runner) readRoster(ctx context.Context) (err error) {
	defer func() { r.rosterUnreachable.Store(err != nil) }()
	known, next := cmp.Or(r.roster.Load(), new(roster)), &roster{asked: time.Now()}
	if next.Roster, err = r.queue.Roster(ctx); err != nil {
		return err
	}
	_, active := next.Find(r.group)
	if lost := next.Lost(known.Roster); !active || lost != nil || slices.ContainsFunc(next.Roster, func(e queue.Enrolment) bool { return e.Damaged }) {
		return r.enrol(ctx, lost)
	}
	r.keepRoster(next)
	return nil
}

// groupsFor returns the groups that are owed these logouts, this one among them. A
// roster that was read after they ended has every group that had enrolled by then.
//
// The roster is in one shard. While that is out of reach the last one serves, so
// that the other shards' logouts go on. It fails only if ctx ends.
func (r *runner) groupsFor(ctx context.Context, due queue.Due) ([]queue.Group, error) {
	if !r.roster.Load().asked.After(due.Ended()) && !r.rosterUnreachable.Load() {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_ = r.readRoster(ctx) // keepEnrolled reports a fault that lasts
	}
	return r.roster.Load().Active(), ctx.Err()
}

// keepEnrolled keeps the group from lapsing, learns of the others, and clears up
// after those that have lapsed.
func (r *runner) keepEnrolled(ctx context.Context) {
	var clearing atomic.Bool
	for {
		known := r.roster.Load().Roster
		if own, _ := known.Find(r.group); own.Silence >= min(r.queue.EnrolEvery(), queue.EnrolEvery(own.Retention)) {
			if err := r.enrol(ctx, known); err != nil {
				r.warn(ctx, err)
			}
		}
		if i := slices.IndexFunc(known, func(e queue.Enrolment) bool { return e.Obsolete }); i >= 0 && clearing.CompareAndSwap(false, true) {
			r.tasks.Go(func() {
				defer clearing.Store(false)
				if err := r.queue.Forget(ctx, known[i].Group); err != nil {
					r.warn(ctx, err)
				}
			})
		}
		select {
		case <-time.After(r.rosterInterval()):
		case <-r.rosterStale:
		case <-ctx.Done():
			return
		}
		if err := r.readRoster(ctx); err != nil {
			r.warn(ctx, err)
		}
	}
}

// rosterInterval bounds how long a lost roster stays lost. A claim reads the roster for itself.
func (r *runner) rosterInterval() time.Duration {
	switch longest := r.queue.EnrolEvery() / 2; {
	case r.rosterUnreachable.Load() || !r.pulse.audible():
		return min(longest, time.Second)
	case r.standingBy.Load():
		return longest
	default:
		return min(longest, 3*time.Second)
	}
}
