package expiry

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/record"
)

var errLeaseLost = errors.New("rollcall: the lease on this logout is lost, and another listener may run it")

// leases is the part of the queue on which a lease's timing depends.
type leases interface {
	Due(ctx context.Context, q queue.Queue, from queue.Cursor, n int) (queue.Due, error)
	Claim(context.Context, queue.Request) (*queue.Lease, error)
	Settle(context.Context, *queue.Lease, ...queue.Settlement) (map[record.ID]queue.Outcome, error)
}

// holding is a lease that this listener has taken.
type holding struct {
	*queue.Lease
	from *shard
	// renewed is when the claim, or the last extension that succeeded, was asked for.
	// Redis counts the lease from no earlier, however late its answer came.
	renewed atomic.Pointer[time.Time]
}

func (h *holding) age() time.Duration { return time.Since(*h.renewed.Load()) }

// serve runs a handler for each claim, keeps the lease while they run, and
// records how they end. Those that end together are recorded together.
func (r *runner) serve(ctx context.Context, lease *holding, k kind) {
	running, done := map[*job]bool{}, make(chan *job, len(lease.Claims))
	for _, claim := range lease.Claims {
		running[r.start(lease, claim, k, done)] = true
	}

	var finished []*job // and not yet recorded in Redis
	for len(running)+len(finished) > 0 && r.lasting.Err() == nil {
		finished = collect(running, finished, done, time.After(r.Lease/3-lease.age()))
		sent, extended := time.Now(), []*job(nil)
		if len(finished) == 0 || lease.age() >= r.Lease/3 {
			extended = slices.Collect(maps.Keys(running))
		}
		err := r.settle(r.lasting, lease, finished, extended)
		if err == nil {
			if finished = nil; extended != nil {
				lease.renewed.Store(&sent)
			}
			continue
		}
		r.warn(ctx, err)
		lapsed := lease.age() > r.Lease
		if lapsed {
			for j := range running {
				j.cancel(errLeaseLost)
			}
		}
		// Redis hears a holder even after the lease, until another has claimed. But a
		// shutdown waits for that only within a time that the app has allowed.
		if ctx.Err() != nil && (lapsed || r.ShutdownTimeout == 0) {
			finished = nil // they come again after the lease
		}
		if len(running)+len(finished) > 0 {
			sleep(r.lasting, 100*time.Millisecond)
		}
	}
}

// confirm gives errLeaseLost if the logout may no longer be this listener's to run.
// It asks Redis if too little of the lease is left to count on, or if the data is
// gone, as it is once another has run the logout.
func (r *runner) confirm(ctx context.Context, j *job) error {
	if j.lease.age() < r.Lease/2 && !j.event.DataLost {
		return context.Cause(ctx)
	}
	instead, err := r.leases.Settle(ctx, j.lease.Lease, r.extension(ctx, j))
	if instead[j.claim.ID] == queue.Lost {
		return errLeaseLost
	}
	if err != nil {
		r.warn(ctx, err)
	}
	return err
}

// collect moves jobs from running to finished, until some are to be recorded or
// the lease is to be extended.
func collect(running map[*job]bool, finished []*job, done <-chan *job, extend <-chan time.Time) []*job {
	for timeout := (<-chan time.Time)(nil); len(running) > 0; {
		if timeout == nil && len(finished) > 0 {
			timeout = time.After(batchWait)
		}
		select {
		case j := <-done:
			delete(running, j)
			finished = append(finished, j)
		case <-timeout:
			return finished
		case <-extend:
			return finished
		}
	}
	return finished
}

func (r *runner) settle(ctx context.Context, lease *holding, finished, extended []*job) error {
	var settlements []queue.Settlement
	for _, j := range finished {
		settlements = append(settlements, j.settlement())
	}
	for _, j := range extended {
		settlements = append(settlements, r.extension(ctx, j))
	}
	instead, err := r.leases.Settle(ctx, lease.Lease, settlements...)
	if err != nil {
		return err
	}
	for _, j := range extended {
		if instead[j.claim.ID] == queue.Lost {
			j.cancel(errLeaseLost)
		}
	}
	for _, j := range finished {
		if j.err != nil && j.excuse == "" {
			r.failed(ctx, j, instead[j.claim.ID] == queue.Dropped)
		}
		if j.err != nil {
			lease.from.wake() // to see when the retry is due
		}
	}
	return nil
}

// extension also reports a handler that has become stuck.
func (r *runner) extension(ctx context.Context, j *job) queue.Settlement {
	s := queue.Settlement{Claim: &j.claim, Outcome: queue.Extend, Delay: r.Lease}
	if began := j.began.Load(); began != nil && time.Since(*began) >= max(r.Lease/3*9/10, time.Second) {
		if s.Outcome = queue.Stuck; !j.stuck {
			j.stuck = true
			r.reports.add(ctx, stuck, j.describe("running_for", time.Since(*began).Round(time.Second))...)
		}
	}
	return s
}
