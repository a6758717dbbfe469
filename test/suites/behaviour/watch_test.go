package behaviour

import (
	"context"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
)

// With the default idle timeout, a subscribed watch reads its conversation once
// a minute, which is longer than these tests wait.

func (in instance) watch(s session) context.Context {
	ctx, cancel := in.Watch(in.w.ctx, s.Conversation)
	in.w.Cleanup(cancel)
	return ctx
}

func (w *world) causeOf(ctx context.Context) error {
	w.Helper()
	await(w, "the watch to end", ctx.Done())
	return context.Cause(ctx)
}

func TestWatch_EndsWithTheReasonOfAnyEndOnAnotherInstance(t *testing.T) {
	alsoOverTLS(t, func(w *world) {
		a, b := w.pair(limitOfOne)
		visitor := a.visit()
		visit := a.watch(visitor)
		w.awaitSubscribers(1)
		for _, e := range endings {
			w.ok(visit.Err())
			s := e.start(a)
			ctx := a.watch(s)
			w.ok(e.end(b, s))
			w.endedAs(w.causeOf(ctx), e.reason)
		}
		w.endedAs(w.causeOf(visit), registry.ReasonRevoked) // by EndAll
	})
}

func TestWatch_UsesOneSubscriptionHoweverManyAreWatched(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		sessions := b.loginMany(w.scaled(100))
		var watches []context.Context
		for _, s := range sessions {
			watches = append(watches, a.watch(s), a.watch(s))
		}
		w.awaitSubscribers(1)
		for i, s := range sessions {
			w.awaitSubscribers(1) // a late answer to its ping makes it start anew
			w.ok(watches[2*i].Err(), b.End(w.ctx, s.ID))
			w.endedAs(w.causeOf(watches[2*i]), registry.ReasonLogout)
			w.endedAs(w.causeOf(watches[2*i+1]), registry.ReasonLogout)
		}
		w.awaitSubscribers(0)
	})
}

func TestWatch_OfAnEndedConversationEndsAtOnceAndCancellingEndsNothing(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		s := a.login("alice")
		ctx, cancel := a.Watch(w.ctx, s.Conversation)
		cancel()
		w.is(w.causeOf(ctx), context.Canceled)
		a.live(s)

		w.ok(a.End(w.ctx, s.ID))
		w.endedAs(w.causeOf(a.watch(s)), registry.ReasonLogout)
	})
}

func TestWatch_FollowsRenewalsElsewhereAndRenewsNothing(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{IdleTimeout: stall + time.Second})
		s := a.login("alice")
		ctx := a.watch(s)
		reach(s.Created.Add(time.Second))
		renewed, err := b.Get(w.ctx, s.token)
		w.ok(err)
		w.endedAs(w.causeOf(ctx), registry.ReasonIdle)
		equal(w, "it ended before the new deadline", time.Now().Before(renewed.Expires), false)
	})
}

func TestWatch_LearnsOfAnEndDuringAGapInTheSubscription(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a, proxy := w.behindProxy(registry.Config{OpTimeout: 2 * time.Second})
		b := w.instance(registry.Config{})
		ends, stays := b.login("alice"), b.login("bob")
		ending, staying := a.watch(ends), a.watch(stays)
		w.awaitSubscribers(1)
		// Once a message has come through, the watches no longer poll.
		probe := b.login("carol")
		probing := a.watch(probe)
		reach(time.Now().Add(time.Second))
		w.ok(b.End(w.ctx, probe.ID))
		w.endedAs(w.causeOf(probing), registry.ReasonLogout)

		proxy.Blackhole()
		w.ok(b.End(w.ctx, ends.ID))
		proxy.Heal() // the old connections stay silent
		w.endedAs(w.causeOf(ending), registry.ReasonLogout)
		w.ok(staying.Err(), b.End(w.ctx, stays.ID))
		w.endedAs(w.causeOf(staying), registry.ReasonLogout)
	})
}

func TestWatch_WithoutRedisLastsUntilTheDeadlineLastKnown(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a, proxy := w.behindProxy(registry.Config{})
		s := a.login("alice", registry.WithTimeouts(time.Second, 0))
		proxy.Blackhole()
		w.is(w.causeOf(a.watch(s)), registry.ErrUnavailable)
		equal(w, "it ended before the deadline", time.Now().Before(s.Expires), false)
	})
}
