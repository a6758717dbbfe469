package behaviour

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func (in instance) loggedOut(n int, opts ...registry.Option) []session {
	in.w.Helper()
	sessions := in.loginMany(n, opts...)
	in.w.ok(together(n, func(i int) error { return in.End(in.w.ctx, sessions[i].ID) })...)
	return sessions
}

// hangs is a handler whose service is dead. It honours its context.
func (w *world) hangs(ctx context.Context, _ registry.Ended) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-w.ctx.Done():
		return nil
	}
}

func TestP8_AHungHandlerIsReportedAndThenCancelledWithItsRetention(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{Retention: stall + 3*time.Second})
		drops := make(chan error, 10)
		w.listen().add(a, expiry.Listener{
			Concurrency: 1, // so that it cannot claim the logout again, should an extension be late
			Logout:      w.hangs, Lease: 3 * time.Second, OnDrop: func(_ context.Context, _ registry.Ended, err error) { drops <- err },
		})
		a.loggedOut(1)
		if err := await(w, "the drop", drops); !strings.Contains(err.Error(), "retention has ended") {
			w.Errorf("it was dropped with %v", err)
		}
		equal(w, "warnings of a stuck handler", w.log.Count("is stuck"), 1)
	})
}

func TestP8_FirstAttemptsRunWhileRetriesHang(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		failing := a.loggedOut(max(w.scaled(300), 40), registry.WithAttributes(note.To("fails")))
		var hanging atomic.Int32
		logouts := w.listen().add(a, expiry.Listener{Concurrency: 8, Logout: func(ctx context.Context, e registry.Ended) error {
			if _, fails, _ := note.Get(e.Conversation); !fails {
				return nil
			} else if e.Attempt == 1 {
				return errors.New("the service is down")
			}
			hanging.Add(1)
			return w.hangs(ctx, e)
		}})
		for _, s := range failing {
			testenv.Eventually(w, "every first attempt", func() bool { return len(logouts.soFar(s)) > 0 })
		}
		testenv.Eventually(w, "retries to hang", func() bool { return hanging.Load() >= 6 })
		logouts.once(registry.ReasonLogout, a.loggedOut(20)...) // of the same users, so in the same shards
		equal(w, "retries under way", hanging.Load(), 6)
	})
}

func TestP8_ANewEndIsNotLastInABacklog(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a := w.instance(registry.Config{})
		a.loginTimes(300, "alice")
		w.ok(errOf(a.EndUser(w.ctx, "alice")))
		reach(time.Now().Add(time.Second))
		fresh := a.login("alice")
		w.ok(a.End(w.ctx, fresh.ID))
		var calls atomic.Int32
		place := make(chan int32, 1)
		w.listen().add(a, expiry.Listener{Concurrency: 4, Logout: func(_ context.Context, e registry.Ended) error {
			if n := calls.Add(1); e.ID == fresh.ID {
				place <- n
			}
			return nil
		}})
		if n := await(w, "the fresh logout", place); n > 50 {
			w.Errorf("it was number %d of 301", n)
		}
		for n := range int32(301) {
			testenv.Eventually(w, "the backlog to shrink", func() bool { return calls.Load() > n })
		}
		equal(w, "calls", calls.Load(), 301)
	})
}

func TestP8_RepeatedFailuresAreSummedUp(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a := w.instance(registry.Config{})
		sessions := a.loggedOut(200)
		logouts := w.listen().add(a, expiry.Listener{Logout: func(_ context.Context, e registry.Ended) error {
			if e.Attempt == 1 {
				return errors.New("not yet")
			}
			return nil
		}})
		logouts.settle(sessions...)
		logouts.stop()
		lines, told := 0, 0
		for line := range strings.Lines(w.log.String()) {
			if _, more, summary := strings.Cut(strings.TrimSpace(line), "more_like_this="); strings.Contains(line, "a logout failed") {
				n, _ := strconv.Atoi(more)
				if lines, told = lines+1, told+n; !summary {
					told++
				}
			}
		}
		if lines > 50 || told != 200 {
			w.Errorf("%d lines tell of %d failures, want a few that tell of 200", lines, told)
		}
	})
}
