package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"runtime"
	"runtime/metrics"
	"strings"
	"time"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/registry"
)

// expireFrom logs n users in, to expire gap apart. It returns how long the
// logins took, and when the first one expires.
func (s *scale) expireFrom(ctx context.Context, n int, gap time.Duration) (took time.Duration, first time.Time, err error) {
	// A trial tells how far off that must be for all logins to come before it.
	trial, trials := s.newGroup(), max(n/20, 1)
	c, err := s.costOf(ctx, trials, func(ctx context.Context, i int) error {
		return s.logIn(ctx, userID(trial, i), registry.ReasonLifetime, time.Second)
	})
	if err == nil {
		_, err = s.ledger.await(ctx, time.Now().Add(time.Second))
	}
	if err != nil {
		return 0, first, err
	}
	s.ledger.takeLags()

	group, start := s.newGroup(), time.Now()
	first = start.Add(2*time.Duration(c.wall)*time.Microsecond*time.Duration(n) + 2*time.Second)
	err = measure.Spread(ctx, s.callers, n, func(ctx context.Context, i int) error {
		if time.Until(first) < 10*time.Millisecond {
			return errors.New("logins slowed down to less than half; is something else using the machine?")
		}
		return s.logIn(ctx, userID(group, i), registry.ReasonLifetime, time.Until(first)+time.Duration(i)*gap)
	})
	return time.Since(start), first, err
}

func (s *scale) steadyExpiry(ctx context.Context) error {
	s.say("letting 1000 conversations a second expire, for %v", s.duration)
	_, first, err := s.expireFrom(ctx, max(int(s.duration.Milliseconds()), 1), time.Millisecond)
	if err != nil {
		return err
	}
	_, err = s.ledger.await(ctx, first.Add(s.duration))
	s.rep.LogoutLag = latencyOf(s.ledger.takeLags())
	s.rep.add(s.rep.LogoutLag.P99, "ms", "logout lag at 1000 expiries a second: p99")
	return err
}

// massExpiry reports the median rates of several rounds, and the worst of the rest.
func (s *scale) massExpiry(ctx context.Context) error {
	n := s.users / 10
	var logins, logouts, ratios []float64
	var during sample
	for range max(min(rounds, n/10_000), 1) {
		s.say("letting %d conversations expire together", n)
		loginTime, deadline, err := s.expireFrom(ctx, n, 0)
		if err != nil {
			return err
		}
		drainTime, err := s.awaitDrain(ctx, deadline, &during)
		if err != nil {
			return err
		}
		logins, logouts = append(logins, float64(n)/loginTime.Seconds()), append(logouts, float64(n)/drainTime.Seconds())
		ratios = append(ratios, loginTime.Seconds()/drainTime.Seconds())
	}
	s.rep.add(measure.Quantile(logins, 0.5), "a second", "%d that expire together: logins", n)
	s.rep.add(measure.Quantile(logouts, 0.5), "a second", "%d that expire together: logouts", n)
	s.rep.add(measure.Quantile(ratios, 0.5), "times", "  logouts against logins")
	s.rep.add(measure.Quantile(ratios, 0), "times", "  the same, in the worst of %d rounds", len(ratios))
	s.rep.add(during.heapGrowth/1e6, "MB", "  growth of the live heap meanwhile")
	s.rep.add(float64(during.goroutines), "", "  most goroutines meanwhile")
	s.rep.add(float64(during.slowScripts), "", "  scripts in the slow log (over 10 ms by default)")
	s.rep.add(latencyOf(during.reads).P99, "ms", "  p99 of %d reads meanwhile", len(during.reads))
	return nil
}

// awaitDrain returns how long after the deadline the last logout came, and adds
// to during what it saw meanwhile.
func (s *scale) awaitDrain(ctx context.Context, deadline time.Time, during *sample) (time.Duration, error) {
	runtime.GC()
	calm := liveHeap()
	if !link.Sleep(ctx, time.Until(deadline)) {
		return 0, ctx.Err()
	}
	draining, drained := context.WithCancel(ctx)
	sampled := make(chan error, 1)
	go func() { sampled <- during.take(draining, s, calm) }()
	last, err := s.ledger.await(ctx, deadline)
	runtime.GC()
	drained()
	if err = errors.Join(err, <-sampled); err != nil {
		return 0, err
	}
	slow, err := s.slowScripts(ctx, deadline)
	during.slowScripts += slow
	return last.Sub(deadline), err
}

// sample is what a lone reader sees of a busy time.
type sample struct {
	reads                   []time.Duration
	heapGrowth              float64
	goroutines, slowScripts int
}

func (m *sample) take(ctx context.Context, s *scale, calmHeap float64) error {
	for link.Sleep(ctx, time.Millisecond) {
		start := time.Now()
		if _, err := s.read(context.WithoutCancel(ctx), len(m.reads), rand.IntN(len(s.tokens))); err != nil {
			return err
		}
		m.reads = append(m.reads, time.Since(start))
		m.heapGrowth, m.goroutines = max(m.heapGrowth, liveHeap()-calmHeap), max(m.goroutines, runtime.NumGoroutine())
	}
	m.heapGrowth = max(m.heapGrowth, liveHeap()-calmHeap)
	return nil
}

// liveHeap returns the bytes that the last collection found in use.
func liveHeap() float64 {
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(samples)
	return float64(samples[0].Value.Uint64())
}

func (s *scale) slowScripts(ctx context.Context, since time.Time) (int, error) {
	n := 0
	for _, server := range s.servers {
		entries, err := server.SlowLogGet(ctx, 1000).Result()
		if err != nil {
			return 0, err
		}
		for _, e := range entries {
			if len(e.Args) > 0 && strings.HasPrefix(strings.ToLower(e.Args[0]), "eval") && !e.Time.Before(since.Add(s.ledger.skew).Truncate(time.Second)) {
				n++
			}
		}
	}
	return n, nil
}
