package expiry

import (
	"context"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/registry"
)

const term = 30 * time.Second

// contested is a queue of one logout, on a test's own clock. A rival takes the
// logout the moment its lease runs out.
type contested struct {
	// How long the answers to the claim and to the read take, and until how long
	// after the claim settlements are refused.
	claimTakes, readTakes, refusesFor time.Duration

	mu             sync.Mutex
	claimed, until time.Time
	done           bool
}

func (*contested) Due(context.Context, queue.Queue, queue.Cursor, int) (queue.Due, error) {
	return queue.Due{First: []record.Ref{{ID: "00AAAAAAAAAAAAAAAA", User: "alice"}}}, nil
}

func (q *contested) Claim(_ context.Context, req queue.Request) (*queue.Lease, error) {
	q.claimed, q.until = time.Now(), time.Now().Add(req.Term)
	time.Sleep(q.claimTakes)
	return &queue.Lease{In: req.From, Claims: []queue.Claim{{End: record.End{Ref: req.Due[0]}, Attempt: 1, Left: time.Hour}}}, nil
}

func (q *contested) Event(context.Context, *queue.Claim) (registry.Ended, error) {
	time.Sleep(q.readTakes)
	return registry.Ended{}, nil
}

func (q *contested) Settle(_ context.Context, _ *queue.Lease, settlements ...queue.Settlement) (map[record.ID]queue.Outcome, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if time.Since(q.claimed) < q.refusesFor {
		return nil, registry.ErrUnavailable
	}
	switch s := settlements[0]; {
	case !time.Now().Before(q.until):
		return map[record.ID]queue.Outcome{s.ID: queue.Lost}, nil
	case s.Outcome == queue.Extend || s.Outcome == queue.Stuck:
		q.until = time.Now().Add(s.Delay)
	default:
		q.done = s.Outcome == queue.Done
	}
	return map[record.ID]queue.Outcome{}, nil
}

func TestALogoutRunsHereOrAtARivalAndNotAtBoth(t *testing.T) {
	client := redis.NewClient(&redis.Options{}) // never used
	defer client.Close()
	reg, err := registry.New(client, registry.Config{Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	for name, tc := range map[string]struct {
		queue           *contested
		handlerTakes    time.Duration
		shutdownTimeout time.Duration // if set, the handler starts a shutdown
		here            bool
	}{
		"the claim is answered late in the lease":  {queue: &contested{claimTakes: term * 3 / 4}, handlerTakes: term, here: true},
		"the claim is answered after the lease":    {queue: &contested{claimTakes: term + time.Second}},
		"the read is answered after a lost lease":  {queue: &contested{readTakes: 2 * term, refusesFor: term + time.Second}},
		"the read outlasts a lease that is kept":   {queue: &contested{readTakes: 2 * term}, here: true},
		"extensions are refused for most of it":    {queue: &contested{refusesFor: term - time.Second}, handlerTakes: 2 * term, here: true},
		"the outcome is refused for most of it":    {queue: &contested{refusesFor: term - time.Second}, here: true},
		"the outcome is refused during a shutdown": {queue: &contested{refusesFor: time.Second}, shutdownTimeout: term, here: true},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				ctx, shutDown := context.WithCancel(t.Context())
				defer shutDown()
				ran := false
				r, err := newRunner(Listener{Registry: reg, Lease: term, ShutdownTimeout: tc.shutdownTimeout, Logout: func(ctx context.Context, _ registry.Ended) error {
					if ran = true; tc.shutdownTimeout > 0 {
						shutDown()
					}
					time.Sleep(tc.handlerTakes)
					return ctx.Err()
				}})
				if err != nil {
					t.Fatal(err)
				}
				r.leases, r.queue.Event, r.lasting, r.handling = tc.queue, tc.queue.Event, t.Context(), t.Context()
				r.roster.Store(&roster{asked: time.Now()})
				if _, err := r.claim(ctx, &r.common[0], queue.Cursor{}, first, 1); err != nil {
					t.Fatal(err)
				}
				r.tasks.Wait()
				if ran != tc.here || tc.queue.done != tc.here {
					t.Errorf("ran here: %t; recorded before the rival took it: %t; want both %t", ran, tc.queue.done, tc.here)
				}
			})
		})
	}
}
