package main

import (
	"context"
	"time"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
	"github.com/rollcall/rollcall/registry"
)

// runFlow takes users through login, use, and logout or expiry.
func runFlow(ctx context.Context, f *fleet, rep *report) error {
	callers := make([]*caller, min(f.callers, f.users))
	for i := range callers {
		callers[i] = newCaller(f, i, len(callers))
	}
	// An operation's rate is over the phases in which it ran.
	busy, times := map[operation]time.Duration{}, map[operation][]time.Duration{}
	phase := func(work func(*caller, context.Context) error) error {
		start := time.Now()
		err := measure.Spread(ctx, len(callers), len(callers), func(ctx context.Context, i int) error { return work(callers[i], ctx) })
		took := time.Since(start)
		for _, op := range operations {
			before := len(times[op])
			for _, c := range callers {
				times[op], c.times[op] = append(times[op], c.times[op]...), nil
			}
			if len(times[op]) > before {
				busy[op] += took
			}
		}
		return err
	}

	f.say("logging in %d users", f.users)
	if err := phase((*caller).logInAll); err != nil {
		return err
	}
	f.say("running the mix for %v with %d callers", f.duration, len(callers))
	if err := phase((*caller).runMix); err != nil {
		return err
	}
	f.say("logging out a third of the users")
	if err := phase((*caller).logOutSome); err != nil {
		return err
	}
	f.say("waiting for the rest to expire, within %v", f.idle)
	for _, c := range callers {
		for _, u := range c.users {
			c.ended(u, registry.ReasonIdle)
		}
	}
	if _, err := f.ledger.await(ctx, time.Now().Add(f.idle)); err != nil {
		return err
	}
	if err := phase((*caller).checkAllGone); err != nil {
		return err
	}

	for _, op := range operations {
		if n := len(times[op]); n > 0 {
			rep.Operations = append(rep.Operations, operationRow{
				Name: op, Count: n, PerSecond: float64(n) / busy[op].Seconds(), latency: latencyOf(times[op]),
			})
		}
	}
	rep.LogoutLag = latencyOf(f.ledger.takeLags())
	return nil
}
