package behaviour

import (
	"context"
	"errors"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func handler(f func(registry.Ended) error) func(context.Context, registry.Ended) error {
	return func(_ context.Context, e registry.Ended) error { return f(e) }
}

// hold blocks until release is closed or the test ends.
func (w *world) hold(release <-chan struct{}) {
	select {
	case <-release:
	case <-w.ctx.Done():
	}
}

var errUpstream = errors.New("the upstream is down")

func TestP1_AFailedLogoutIsLoggedAndComesAgainWithBackoff(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		times := make(chan time.Time, 10)
		logouts := w.listen().add(a, expiry.Listener{Logout: handler(func(e registry.Ended) error {
			times <- time.Now()
			switch e.Attempt {
			case 1:
				return errUpstream
			case 2:
				panic("a bug in the handler")
			case 3:
				runtime.Goexit()
			}
			return nil
		})})
		s := a.login("alice", registry.WithAttributes(note.To("kept")))
		w.ok(a.End(w.ctx, s.ID))
		logouts.settle(s)

		events := logouts.soFar(s)
		equal(w, "deliveries", len(events), 4)
		var previous time.Time
		for i, e := range events {
			equal(w, "attempt", e.Attempt, i+1)
			equal(w, "reason", e.Reason, registry.ReasonLogout)
			holds(w, e.Conversation, note, "kept")
			at := <-times
			if least := 80 * time.Millisecond << i; at.Sub(previous) < least {
				w.Errorf("attempt %d came %v after the one before, want at least %v", i+1, at.Sub(previous), least)
			}
			previous = at
		}
		equal(w, "lines with the error", w.log.Count(errUpstream.Error()), 1)
		equal(w, "lines with the panic", w.log.Count("a bug in the handler"), 1)
	})
}

func TestP1_AFailingOrStuckLogoutBlocksNoOther(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		// One user's events wait in one queue, and are claimed together.
		failing, stuck, sound := a.login("alice"), a.login("alice"), a.login("alice")
		w.ok(errOf(a.EndUser(w.ctx, "alice")))
		logouts := w.listen().add(a, expiry.Listener{Concurrency: 3, Logout: handler(func(e registry.Ended) error {
			switch e.ID {
			case failing.ID:
				return errUpstream
			case stuck.ID:
				w.hold(nil)
			}
			return nil
		})})
		logouts.once(registry.ReasonRevoked, sound)
		logouts.once(registry.ReasonIdle, a.login("alice", idlesSoon))
		waiting := w.awaitingLogout()
		equal(w, "the other two still wait", waiting[failing.ID] && waiting[stuck.ID], true)
	})
}

func TestP1_ALogoutThatFailsUntilRetentionEndsIsReported(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{Retention: time.Second})
		type drop struct {
			id  registry.ID
			err error
		}
		drops := make(chan drop, 10)
		logouts := w.listen().add(a, expiry.Listener{
			Logout: handler(func(registry.Ended) error { return errUpstream }),
			OnDrop: func(_ context.Context, e registry.Ended, err error) { drops <- drop{e.ID, err} },
		})
		s := a.login("alice")
		w.ok(a.End(w.ctx, s.ID))
		equal(w, "the drop", await(w, "OnDrop", drops), drop{s.ID, errUpstream})
		logouts.settle(s)
		logouts.stop()
		equal(w, "further drops", len(drops), 0)
		equal(w, "errors logged", w.log.Count("level=ERROR"), 1)
	})
}

// spring-session 701
func TestP1_FiveListenersShareEventsAndTakeOverFromADeadOne(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		logouts := w.listen()
		died := make(chan struct{})
		for range 5 {
			client := w.client()
			logouts.add(w.instanceOn(client, registry.Config{}), expiry.Listener{
				Lease:           stall * 3 / 2,
				ShutdownTimeout: soon, // the dead one would wait for Redis
				Logout: handler(func(e registry.Ended) error {
					if e.Identity.UserID == "fatal" && e.Attempt == 1 {
						_ = client.Close() // to Redis, the instance is dead
						close(died)
						w.hold(nil)
					}
					return nil
				}),
			})
		}
		logouts.once(registry.ReasonIdle, a.loginMany(w.scaled(100), idlesSoon)...)

		s := a.login("fatal", idlesSoon, registry.WithAttributes(note.To("kept")))
		await(w, "an instance to die", died)
		logouts.settle(s)
		events := logouts.soFar(s)
		equal(w, "deliveries", len(events), 2)
		equal(w, "the second's reason", events[1].Reason, registry.ReasonIdle)
		holds(w, events[1].Conversation, note, "kept")
	})
}

func TestP1_ACutOffHandlerIsCancelledAndItsLogoutComesAgainAfterTheLease(t *testing.T) {
	everywhere(t, func(w *world) {
		a, line := w.instance(registry.Config{}), &breaker{}
		s := a.login("alice", idlesSoon, registry.WithAttributes(note.To("kept")))
		cause := make(chan error, 1)
		w.listen().add(w.instanceOn(w.hooked(line), registry.Config{}), expiry.Listener{
			Lease: time.Second, Concurrency: 1,
			Logout: func(ctx context.Context, _ registry.Ended) error {
				line.cut.Store(true)
				w.hold(ctx.Done())
				cause <- context.Cause(ctx)
				return nil
			},
		})
		testenv.Eventually(w, "the handler", line.cut.Load)
		again := w.listen(a).once(registry.ReasonIdle, s)[0]
		equal(w, "it counts as a later attempt", again.Attempt > 1, true)
		holds(w, again.Conversation, note, "kept")
		if err := await(w, "the handler to be cancelled", cause); !strings.Contains(err.Error(), "lease") {
			w.Errorf("its context ended with %v", err)
		}
	})
}

func TestP1_ASlowLogoutKeepsItsLease(t *testing.T) {
	everywhere(t, func(w *world) {
		const lease = stall * 3 / 2 // a third has passed when it is extended
		a, b := w.pair(registry.Config{})
		slow := expiry.Listener{Lease: lease, Logout: func(ctx context.Context, _ registry.Ended) error {
			time.Sleep(lease + 2*time.Second)
			return ctx.Err()
		}}
		w.listen().add(a, slow).add(b, slow).once(registry.ReasonIdle, a.login("alice", idlesSoon))
	})
}

func TestP1_LogoutsRunConcurrentlyUpToTheBound(t *testing.T) {
	everywhere(t, func(w *world) {
		const bound = 4
		a := w.instance(registry.Config{})
		sessions := a.loginMany(3*bound, idlesSoon)
		var running atomic.Int64
		release := make(chan struct{})
		logouts := w.listen().add(a, expiry.Listener{Concurrency: bound, Logout: handler(func(registry.Ended) error {
			defer running.Add(-1)
			if n := running.Add(1); n > bound {
				w.Errorf("%d handlers run at once", n)
			}
			w.hold(release)
			return nil
		})})
		testenv.Eventually(w, "the handlers to start", func() bool { return running.Load() >= bound })

		// Another instance takes what this one has no room for.
		other := w.listen(w.instance(registry.Config{}))
		testenv.Eventually(w, "the rest to be done", func() bool { return len(w.awaitingLogout()) == bound })
		close(release)
		testenv.Eventually(w, "all to be done", func() bool { return len(w.awaitingLogout()) == 0 })
		for _, s := range sessions {
			equal(w, "deliveries", len(logouts.soFar(s))+len(other.soFar(s)), 1)
		}
	})
}

func TestP1_StoppingAListenerFinishesTheLogoutsUnderWay(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		s := a.login("alice", idlesSoon)
		ctx, stop := context.WithCancel(w.ctx)
		var finished atomic.Bool
		listener := expiry.Listener{Registry: a.reg, Logout: func(ctx context.Context, _ registry.Ended) error {
			stop()
			time.Sleep(soon) // time for Run to return too early
			finished.Store(ctx.Err() == nil)
			return nil
		}}
		defer time.AfterFunc(testenv.Patience, stop).Stop()
		w.ok(listener.Run(ctx))
		equal(w, "the handler finished, uncancelled", finished.Load(), true)
		equal(w, "the logout would come again", w.awaitingLogout()[s.ID], false)
	})
}

func TestListenerChangesTheServersConfigOnlyIfAskedAndKeepsItsFlags(t *testing.T) {
	const setting = "notify-keyspace-events"
	alone(t, plainRedis, []string{"--" + setting, "El"}, func(w *world) {
		everyMasterHas := func(want string) {
			w.Helper()
			for _, m := range w.masters() {
				flags := m.ConfigGet(w.ctx, setting).Val()[setting]
				if len(flags) != len(want) || strings.Trim(flags, want) != "" {
					w.Fatalf("%s has the flags %q, want %q", m.Options().Addr, flags, want)
				}
			}
		}
		a := w.instance(registry.Config{})
		w.listen(a)
		w.awaitAlarmSubscriptions()
		everyMasterHas("El")
		equal(w, "lines about the sweep", w.log.Count(onlyTheSweep), 1)

		w.listen().add(a, expiry.Listener{EnableNotifications: true})
		for _, m := range w.masters() {
			testenv.Eventually(w, "the flags to change", func() bool {
				return strings.Contains(m.ConfigGet(w.ctx, setting).Val()[setting], "K")
			})
		}
		everyMasterHas("ElKx")
	})
}
