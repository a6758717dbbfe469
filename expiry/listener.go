package expiry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/registry"
)

// Listener runs logouts. Run one in every instance, each with the same Logout:
// an event goes to any one of a group. It logs to the Registry's Logger.
type Listener struct {
	Registry *registry.Registry
	// Group names the service whose clean-up this is, in up to 64 of a-z, 0-9, '.',
	// '_' and '-'. Each group gets every end from its first start on, with leases and
	// retries of its own. It lapses once none of its listeners has run for the
	// Retention. There may be 64. Default: "default".
	Group string
	// Logout handles one event, and must be safe to repeat. After an error or a
	// panic it is tried again, at growing intervals of up to a minute, until the
	// Retention ends. Its context is cancelled at Timeout, when the Retention ends,
	// for ShutdownTimeout, and if the lease is lost.
	Logout func(context.Context, registry.Ended) error
	// Timeout is how long one call of Logout may take. Default: until the Retention
	// ends.
	Timeout time.Duration
	// ShutdownTimeout is how long Run may take to return once its context has
	// ended. Calls of Logout are cancelled after four fifths of it, and their events
	// come again. Default: Run waits for them.
	ShutdownTimeout time.Duration
	// Lease is how long a dead instance keeps an event from the others. A live
	// one extends it for as long as Logout runs. After a third of it, and at least a
	// second, that call is reported as stuck. Default: 30 seconds.
	Lease time.Duration
	// Concurrency is the most calls of Logout at one time. Retries get up to three
	// quarters of them. Default: 64.
	Concurrency int
	// SweepInterval is how often one of the listeners looks for logouts while Redis's
	// messages do not reach it. While they do, it looks 128 times less often, or with
	// several groups 256. Default: 500 ms.
	SweepInterval time.Duration
	// EnableNotifications lets the Listener add "Kx" to notify-keyspace-events
	// on every master, again after a restart or a failover. Default: it changes
	// no setting.
	EnableNotifications bool
	// OnDrop is called, with the last error, for an event whose Logout failed
	// until the Retention ended. That is logged in any case.
	OnDrop func(context.Context, registry.Ended, error)
}

// Run handles events until ctx ends, waits for the handlers under way for up to
// ShutdownTimeout, and returns nil. It rides out faults of Redis, and fails only on a
// bad field or one group too many.
func (l *Listener) Run(ctx context.Context) error {
	r, err := newRunner(*l)
	if err != nil {
		return err
	}
	for err := r.readRoster(ctx); err != nil; err = r.readRoster(ctx) {
		if errors.Is(err, queue.ErrTooManyGroups) {
			return err
		}
		if r.warn(ctx, err); !sleep(ctx, 100*time.Millisecond) {
			return nil
		}
	}
	var interrupt, abandon context.CancelCauseFunc
	r.lasting, abandon = context.WithCancelCause(context.WithoutCancel(ctx))
	r.handling, interrupt = context.WithCancelCause(r.lasting)
	defer abandon(errShutdown)
	defer r.reports.summarise(ctx)

	r.followAll(ctx, r.common)
	r.followAll(ctx, r.own)
	r.tasks.Go(func() { r.keepEnrolled(ctx) })
	r.tasks.Go(func() { r.lead(ctx) })
	r.tasks.Go(func() { r.sweep(ctx) })
	r.tasks.Go(func() { r.listen(ctx) })
	r.tasks.Go(func() { r.reports.keepSummarising(ctx) })
	finished := make(chan struct{})
	go func() {
		r.tasks.Wait()
		close(finished)
	}()

	<-ctx.Done()
	within := func(d time.Duration) bool {
		select {
		case <-finished:
			return true
		case <-time.After(d):
			return false
		}
	}
	if timeout := cmp.Or(r.ShutdownTimeout, queue.Never); !within(timeout / 5 * 4) {
		if interrupt(errShutdown); !within(timeout / 5) {
			r.log.WarnContext(ctx, "rollcall: the listener has stopped with logouts under way, which come again after their lease")
		}
	}
	interrupt(errShutdown)
	return nil
}

var errShutdown = errors.New("rollcall: the listener is shutting down")

// runner is one run of a Listener.
type runner struct {
	Listener
	queue   port.Ports[registry.Ended]
	leases  leases
	log     *slog.Logger
	reports *reports
	tasks   sync.WaitGroup
	// lasting outlasts Run's context until Run returns, and handling until the
	// handlers are to be cancelled.
	lasting, handling context.Context

	group             queue.Group
	roster            atomic.Pointer[roster]
	rosterUnreachable atomic.Bool // the last read failed
	rosterStale       chan struct{}
	// Every end comes to the common queues. If there are other groups, it goes on from
	// there to each group's own.
	common, own *shards
	// ownInUse is set once there may be something in the group's own queues.
	ownInUse atomic.Bool

	permits  *permits
	handlers chan struct{} // an element for each call of Logout
	pausing  sync.Mutex
	resume   time.Time // when the pause ends that a [queue.PauseError] asked for

	name     string // of this run, in its heartbeats
	pulse    pulse
	missedAt atomic.Pointer[time.Time] // when a sweep last found what nobody had announced
	// standingBy is set while another listener is seen to keep up with the work.
	standingBy atomic.Bool
	// behind is set if, since the last heartbeat, another listener might have done better.
	behind atomic.Bool
}

func newRunner(l Listener) (*runner, error) {
	l.Lease = cmp.Or(l.Lease, 30*time.Second)
	l.Concurrency = cmp.Or(l.Concurrency, 64)
	l.SweepInterval = cmp.Or(l.SweepInterval, 500*time.Millisecond)
	const shortest, longest = 10 * time.Millisecond, 365 * 24 * time.Hour
	group, err := queue.ParseGroup(l.Group)
	switch {
	case err != nil:
		return nil, fmt.Errorf("rollcall: Listener.Group: %w", err)
	case l.Registry.Logger() == nil:
		return nil, errors.New("rollcall: Listener.Registry must come from registry.New")
	case l.Logout == nil:
		return nil, errors.New("rollcall: Listener.Logout is nil")
	case l.Concurrency < 0:
		return nil, fmt.Errorf("rollcall: Listener.Concurrency is %d; it must not be negative", l.Concurrency)
	case l.Lease < shortest || l.Lease > longest:
		return nil, fmt.Errorf("rollcall: Listener.Lease is %v; it must be from %v to a year", l.Lease, shortest)
	case l.Timeout != 0 && (l.Timeout < time.Millisecond || l.Timeout > longest):
		return nil, fmt.Errorf("rollcall: Listener.Timeout is %v; it must be from 1ms to a year", l.Timeout)
	case l.ShutdownTimeout != 0 && (l.ShutdownTimeout < shortest || l.ShutdownTimeout > longest):
		return nil, fmt.Errorf("rollcall: Listener.ShutdownTimeout is %v; it must be from %v to a year", l.ShutdownTimeout, shortest)
	case l.SweepInterval < shortest || l.SweepInterval > longest:
		return nil, fmt.Errorf("rollcall: Listener.SweepInterval is %v; it must be from %v to a year", l.SweepInterval, shortest)
	}
	r := &runner{Listener: l, queue: *port.Of(l.Registry), log: l.Registry.Logger(), handlers: make(chan struct{}, l.Concurrency)}
	if group != queue.DefaultGroup {
		r.log = r.log.With("group", string(group))
	}
	r.permits, r.reports = newPermits(l.Concurrency), &reports{log: r.log, counts: map[report]int{}}
	r.leases, r.group, r.common, r.own = r.queue, group, newShards(""), newShards(group)
	r.name, r.rosterStale = record.Random(), make(chan struct{}, 1)
	return r, nil
}

// warn reports a fault of Redis.
func (r *runner) warn(ctx context.Context, err error) {
	if r.behind.Store(true); ctx.Err() == nil {
		r.reports.add(ctx, cannotWork, "error", err)
	}
}
