package behaviour

import (
	"context"
	"testing"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestP8_TimeoutFreesHungHandlersAndTheirLogoutsComeAgain(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		sessions := a.loggedOut(6)
		logouts := w.listen().add(a, expiry.Listener{Concurrency: 2, Timeout: soon, Logout: func(ctx context.Context, e registry.Ended) error {
			if e.Attempt == 1 {
				return w.hangs(ctx, e)
			}
			return nil
		}})
		logouts.settle(sessions...)
		for _, s := range sessions {
			equal(w, "attempts", len(logouts.soFar(s)), 2)
		}
		logouts.stop()
		equal(w, "failures that name the cause", w.log.Count("Listener.Timeout has passed"), 6)
	})
}

func TestP8_ShutdownTimeoutBoundsRunAndLosesNothing(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		sessions := a.loggedOut(2)
		cancelled := make(chan error, 1)
		first := w.listen().add(a, expiry.Listener{
			ShutdownTimeout: 500 * time.Millisecond, Lease: 3 * time.Second, Concurrency: len(sessions),
			Logout: func(ctx context.Context, e registry.Ended) error {
				if e.ID == sessions[0].ID {
					<-w.ctx.Done() // it ignores its context
					return nil
				}
				err := w.hangs(ctx, e)
				cancelled <- err
				return err
			},
		})
		testenv.Eventually(w, "both handlers", func() bool { return len(first.soFar(sessions[0])) > 0 && len(first.soFar(sessions[1])) > 0 })
		stopped := make(chan struct{})
		go func() { first.stop(); close(stopped) }()
		await(w, "Run to return", stopped)
		w.is(await(w, "the cancellation", cancelled), context.Canceled)
		equal(w, "warnings", w.log.Count("stopped with logouts under way"), 1)
		for _, e := range w.listen(b).once(registry.ReasonLogout, sessions...) {
			equal(w, "data lost", e.DataLost, false)
		}
	})
}

func TestP8_AShutdownDropsNoLogoutEvenPastItsRetention(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a := w.instance(registry.Config{Retention: soon})
		s := a.loggedOut(1)[0]
		reach(time.Now().Add(soon))
		// If Run returns before it has told Redis, the logout comes after the lease.
		first := w.listen().add(a, expiry.Listener{ShutdownTimeout: 2 * time.Second, Lease: testenv.Patience / 2, Logout: w.hangs})
		testenv.Eventually(w, "the handler", func() bool { return len(first.soFar(s)) > 0 })
		first.stop()
		equal(w, "the attempt", w.listen(a).once(registry.ReasonLogout, s)[0].Attempt, 2)
		equal(w, "lines about a drop", w.log.Count("dropped"), 0)
	})
}
