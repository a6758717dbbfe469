package expiry

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/registry"
)

// shard is one queue, as this listener follows it.
type shard struct {
	queue.Queue
	woken, swept chan struct{} // the second is for a sweep that should find nothing
	retrying     atomic.Bool   // it has a goroutine for its retries
}

// shards are the common queues, or a group's own.
type shards [record.Shards]shard

func newShards(g queue.Group) *shards {
	all := new(shards)
	for i := range all {
		all[i].Queue, all[i].woken, all[i].swept = queue.Queue{Shard: uint8(i), Group: g}, make(chan struct{}, 1), make(chan struct{}, 1)
	}
	return all
}

func (s *shard) wake() { signal(s.woken) }

func (s *shard) inlet(swept bool) chan<- struct{} {
	if swept {
		return s.swept
	}
	return s.woken
}

func (all *shards) wake() {
	for i := range all {
		all[i].wake()
	}
}

// signal leaves an element in a channel that has room for one.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (r *runner) followAll(ctx context.Context, all *shards) {
	all.wake()
	for i := range all {
		r.tasks.Go(func() { r.follow(ctx, &all[i]) })
	}
}

// follow claims a shard's logouts whenever it is woken, and when the next one
// that it has seen falls due. Each shard has its own goroutine, so a slow
// master delays only its own.
func (r *runner) follow(ctx context.Context, s *shard) {
	timer := time.NewTimer(queue.Never)
	defer timer.Stop()
	var cursor queue.Cursor
	for quietUntil := (time.Time{}); ; {
		unexpected := false
		select {
		case <-ctx.Done():
			return
		case <-s.woken:
		case <-s.swept:
			unexpected = len(s.woken) == 0 && time.Now().Before(quietUntil)
		case <-timer.C:
			if r.standingBy.Load() {
				continue
			}
		}
		next, err := r.drain(ctx, s, &cursor, unexpected)
		if s.Group == "" && r.ownInUse.Load() { // only now: whoever took an end from here has put it there
			signal(r.own[s.Shard].inlet(unexpected))
		}
		if s.retrying.Load() { // a retry that waits for a handler stays first, so no login announces its deadline
			next = min(next, time.Second/2)
		}
		quietUntil = time.Now().Add(min(next, time.Hour))
		if err != nil {
			r.warn(ctx, err)
			next = time.Second
		}
		timer.Reset(max(next, 5*time.Millisecond))
	}
}

// drain claims all first attempts that are due, and returns how long it is until
// more will be. It leaves retries to a goroutine of their own, and while that runs,
// cursor keeps it from passing over the same ones again. With unexpected, nothing should be due.
func (r *runner) drain(ctx context.Context, s *shard, cursor *queue.Cursor, unexpected bool) (time.Duration, error) {
	const glance, stride = 8, 256
	if !s.retrying.Load() {
		*cursor = queue.Cursor{}
	}
	for n := glance; ctx.Err() == nil; {
		began := time.Now()
		due, err := r.leases.Due(ctx, s.Queue, *cursor, n)
		if err != nil {
			return 0, err
		}
		r.permits.observeRoundTrip(time.Since(began))
		if unexpected {
			r.judgeMiss(ctx, due.Overdue())
			unexpected = false
		}
		if s.Group != "" && (due.Wait != queue.Never || len(due.All()) > 0) { // those outlast a roster that was lost
			r.useOwnQueues()
		}
		if *cursor = due.Next; len(due.Retries) > 0 && s.retrying.CompareAndSwap(false, true) {
			r.tasks.Go(func() { r.drainRetries(ctx, s) })
		}
		switch n = glance; {
		case len(due.First) == 0 && !due.More:
			return due.Wait, nil
		case len(due.First) == 0:
			n = stride
		case due.More:
			err = r.claimAll(ctx, s, *cursor, first)
		default:
			_, err = r.claim(ctx, s, *cursor, first, len(due.First))
		}
		if err != nil {
			return 0, err
		}
	}
	return queue.Never, nil
}

func (r *runner) drainRetries(ctx context.Context, s *shard) {
	if err := r.claimAll(ctx, s, queue.Cursor{}, retry); err != nil {
		r.warn(ctx, err)
		sleep(ctx, time.Second)
	}
	s.retrying.Store(false)
	s.wake() // to see when the next is due
}

func (r *runner) claimAll(ctx context.Context, s *shard, from queue.Cursor, k kind) (err error) {
	for more := true; more && err == nil; {
		more, err = r.claim(ctx, s, from, k, queue.MaxClaims)
	}
	return err
}

// claim waits for up to n permits, and starts a job for each logout that it then
// gets. It reports whether more may be due.
func (r *runner) claim(ctx context.Context, s *shard, from queue.Cursor, k kind, n int) (more bool, err error) {
	if r.permits.exhausted() {
		r.behind.Store(true)
	}
	if n = r.permits.acquire(ctx, k, min(n, queue.MaxClaims)); n == 0 {
		return false, nil
	}
	defer func() { r.permits.release(k, n) }()
	// Only now: during the wait for permits, other listeners have been claiming too.
	due, err := r.leases.Due(ctx, s.Queue, from, n)
	refs := due.Retries
	if k == first && err == nil {
		due, err = r.queue.WithNewest(ctx, due)
		refs = due.First
	}
	if err != nil || len(refs) == 0 {
		return false, err
	}
	request := queue.Request{From: s.Queue, Due: refs, Group: r.group, Term: r.Lease}
	if s.Group == "" {
		if request.Owed, err = r.groupsFor(ctx, due); err != nil {
			return false, err
		}
	}
	asked := time.Now()
	lease, err := r.leases.Claim(r.lasting, request) // one that was abandoned on shutdown would wait out its lease
	if err != nil {
		r.permits.release(k, n)
		n = 0
		r.unclaim(ctx, lease, err)
		return false, err
	}
	n -= len(lease.Claims)
	if lease.Postponed > 0 {
		r.warn(ctx, registry.ErrNewerFormat)
	}
	if lease.In != s.Queue {
		s = &r.own[s.Shard]
	}
	if len(lease.Claims) > 0 {
		h := &holding{Lease: lease, from: s}
		h.renewed.Store(&asked)
		r.tasks.Go(func() { r.serve(ctx, h, k) })
	}
	return due.More, nil
}

// unclaim follows a claim that got no answer. It may have taken effect, and its
// logouts would then wait out the lease and seem to have had an attempt.
func (r *runner) unclaim(ctx context.Context, lease *queue.Lease, err error) {
	for end := time.Now().Add(r.Lease); errors.Is(err, registry.ErrUnavailable) && time.Now().Before(end); {
		if r.warn(ctx, err); !sleep(ctx, 100*time.Millisecond) {
			return
		}
		err = r.queue.Unclaim(ctx, lease)
	}
}

// sleep returns false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
