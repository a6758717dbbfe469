package expiry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/registry"
)

var (
	errTimeout   = errors.New("rollcall: Listener.Timeout has passed")
	errRetention = errors.New("rollcall: the retention has ended")
	errNoHandler = errors.New("rollcall: no handler is free")
)

// job is one attempt at one logout.
type job struct {
	lease  *holding
	claim  queue.Claim
	cancel context.CancelCauseFunc
	began  atomic.Pointer[time.Time] // when Logout was called
	stuck  bool                      // and that has been reported
	// These may be read once the job has been sent as done.
	event  registry.Ended
	err    error
	excuse queue.Outcome // to report in place of Retry, if err is no fault of the logout's
	wait   time.Duration // until the next attempt, for a pause
}

func (r *runner) start(lease *holding, claim queue.Claim, k kind, done chan<- *job) *job {
	ctx, cancel := context.WithCancelCause(r.handling)
	j := &job{lease: lease, claim: claim, cancel: cancel}
	go func() {
		j.err = errors.New("the handler's goroutine exited") // unless it returns
		defer func() {
			if p := recover(); p != nil {
				j.err = fmt.Errorf("panic: %v\n%s", p, debug.Stack())
			}
			cancel(nil)
			r.permits.release(k, 1)
			done <- j
		}()
		j.err = r.attempt(ctx, j)
	}()
	return j
}

func (r *runner) attempt(ctx context.Context, j *job) (err error) {
	claimed := time.Now()
	if j.event, err = r.queue.Event(ctx, &j.claim); err != nil {
		if errors.Is(err, registry.ErrUnavailable) || ctx.Err() != nil {
			j.excuse = queue.Release
			r.warn(ctx, err)
		}
		return err
	}

	arrived := time.Now()
	defer func() { r.permits.observeHandling(time.Since(arrived)) }()
	if !r.awaitHandler(ctx) {
		j.excuse = queue.Release
		return errNoHandler
	}
	defer func() { <-r.handlers }()
	if j.wait = r.pause(0, j, claimed); j.wait > 0 {
		j.excuse = queue.Release
		return queue.PauseError(j.wait)
	}
	if err := r.confirm(ctx, j); err != nil {
		j.excuse = queue.Release
		return err
	}
	// A logout that is claimed at or after the end of its retention still gets an attempt.
	timeout, cause := max(cmp.Or(j.claim.Left, r.Lease)-time.Since(claimed), time.Second), errRetention
	if r.Timeout > 0 && r.Timeout < timeout {
		timeout, cause = r.Timeout, errTimeout
	}
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, cause)
	defer cancel()
	j.began.Store(new(time.Now()))
	if err := r.Logout(ctx, j.event); err != nil {
		asked, _ := errors.AsType[queue.PauseError](err)
		j.wait = r.pause(time.Duration(asked), j, claimed)
		if cause := context.Cause(ctx); errors.Is(cause, errShutdown) {
			j.excuse = queue.Interrupted
		} else if cause != nil && !errors.Is(err, cause) {
			return fmt.Errorf("%w (%w)", err, cause)
		}
		return err
	}
	if o := r.queue.Store.Observer(); o != nil {
		o.LoggedOut(ctx, string(r.group), j.claim.Age+time.Since(arrived))
	}
	return nil
}

// pause makes the listener's pause last at least d more, and returns how long j is to
// wait for it. No logout waits in the last part of its retention, or it could be dropped.
func (r *runner) pause(d time.Duration, j *job, claimed time.Time) time.Duration {
	r.pausing.Lock()
	defer r.pausing.Unlock()
	now, spare := time.Now(), min(r.queue.Store.Retention/4, time.Minute)
	r.resume = now.Add(max(d, r.resume.Sub(now)))
	return max(min(r.resume.Sub(now), j.claim.Left-now.Sub(claimed)-spare), 0)
}

// awaitHandler gives up if handlers have turned slow since the logout was fetched
// ahead for them. Another listener may have one free.
func (r *runner) awaitHandler(ctx context.Context) bool {
	select {
	case r.handlers <- struct{}{}:
		return true
	case <-time.After(time.Second):
	case <-ctx.Done():
	}
	return false
}

func (j *job) settlement() queue.Settlement {
	backoff := min(250*time.Millisecond<<min(max(j.claim.Attempt-1, 0), 8), time.Minute)
	switch {
	case j.err == nil:
		return queue.Settlement{Claim: &j.claim, Outcome: queue.Done}
	case j.excuse != "":
		return queue.Settlement{Claim: &j.claim, Outcome: j.excuse, Delay: cmp.Or(j.wait, backoff)}
	}
	return queue.Settlement{Claim: &j.claim, Outcome: queue.Retry, Delay: max(j.wait, backoff-rand.N(backoff/4))}
}

// describe returns the arguments of a line in the log.
func (j *job) describe(more ...any) []any {
	return append([]any{"conversation", string(j.claim.ID), "user", j.claim.User, "reason", string(j.claim.Reason), "attempt", j.claim.Attempt}, more...)
}

// failed reports a job's error, once Redis has said whether it will be retried.
func (r *runner) failed(ctx context.Context, j *job, forGood bool) {
	r.behind.Store(true)
	o := r.queue.Store.Observer()
	if !forGood {
		r.reports.add(ctx, failed, j.describe("error", j.err)...)
		if o != nil {
			o.Retried(ctx, string(r.group))
		}
		return
	}
	r.reports.add(ctx, dropped, j.describe("error", j.err)...)
	if o != nil {
		o.Dropped(ctx, string(r.group), 1)
	}
	if r.OnDrop != nil {
		r.tasks.Go(func() {
			defer func() {
				if p := recover(); p != nil {
					r.log.ErrorContext(ctx, "rollcall: Listener.OnDrop panicked", j.describe("panic", p)...)
				}
			}()
			r.OnDrop(ctx, j.event, j.err)
		})
	}
}
