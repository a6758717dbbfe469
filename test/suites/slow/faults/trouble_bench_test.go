//go:build unix

package faults

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
	"github.com/rollcall/rollcall/cmd/registry-bench/netsim"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

// These benchmarks take their own time, whatever b.N is. Run them with -benchtime 1x.

// fleet is instances with default timeouts, on a server of their own.
type fleet struct {
	*testing.B
	server *redistest.Server
	regs   []*registry.Registry
}

func startFleet(b *testing.B, server *redistest.Server, instances int, rtt time.Duration, cfg registry.Config) fleet {
	f := fleet{B: b, server: server}
	cfg.Logger = slog.New(slog.DiscardHandler)
	for range instances {
		opts := server.Options()
		if rtt > 0 {
			opts.Dialer = (&netsim.Network{RTT: rtt}).Dial
		}
		reg, err := registry.New(redistest.NewClient(b, opts), cfg)
		assert.OK(f, err)
		f.regs = append(f.regs, reg)
	}
	b.ReportMetric(0, "ns/op")
	return f
}

func (f fleet) login(instance int, user string, opts ...registry.Option) error {
	return errorOf2(f.regs[instance%len(f.regs)].Conversations.Create(f.Context(), person(user), opts...))
}

// logins makes n of them, and returns how many failed and the Redis CPU of each.
func (f fleet) logins(callers, n int, user func() string, opts ...registry.Option) (failed, cpuMicros float64) {
	before, err := measure.Read(f.Context(), f.server.Admin())
	assert.OK(f, err)
	var failures atomic.Int64
	var wg sync.WaitGroup
	for caller := range callers {
		wg.Go(func() {
			for i := caller; i < n; i += callers {
				if f.login(caller, user(), opts...) != nil {
					failures.Add(1)
				}
			}
		})
	}
	wg.Wait()
	after, err := measure.Read(f.Context(), f.server.Admin())
	assert.OK(f, err)
	return float64(failures.Load()), float64((after.CPU - before.CPU).Microseconds()) / float64(n)
}

func (f fleet) listen(logout func(context.Context, registry.Ended) error) {
	var wg sync.WaitGroup
	f.Cleanup(wg.Wait)
	wg.Go(func() { _ = (&expiry.Listener{Registry: f.regs[0], Logout: logout}).Run(f.Context()) })
}

func alice() string { return "alice" }

// BenchmarkLoginAtTheLimit compares Redis's CPU for a login at 1,000 seats with
// that for one below the limit, from as many instances with a caller each.
func BenchmarkLoginAtTheLimit(b *testing.B) {
	for name, policy := range map[string]registry.LimitPolicy{"evict": registry.EvictIdlest, "reject": registry.Reject} {
		for _, instances := range []int{1, 16} {
			b.Run(fmt.Sprint(name, "/", instances), func(b *testing.B) {
				f := startFleet(b, redistest.Start(b), instances, 0, registry.Config{OnLimit: policy})
				f.logins(instances, 1000, alice)
				var ratios []float64
				for range 5 {
					other := newUser()
					_, below := f.logins(instances, 1000, func() string { return other })
					_, at := f.logins(instances, 2000, alice)
					ratios = append(ratios, at/below)
				}
				b.ReportMetric(measure.Quantile(ratios, 0.5), "at/below")
			})
		}
	}
}

// BenchmarkBurstAtTheLimit makes 400 logins at once, from 8 instances, at 1 ms.
func BenchmarkBurstAtTheLimit(b *testing.B) {
	f := startFleet(b, redistest.Start(b), 8, time.Millisecond, registry.Config{})
	f.logins(16, 1000, alice)
	failed, _ := f.logins(400, 400, alice)
	b.ReportMetric(failed, "failed")
}

// BenchmarkPauseAtTheLimit logs that user in 100 times a second, and pauses Redis for
// 500 ms. It compares Redis's CPU from a second after that with what it was before.
func BenchmarkPauseAtTheLimit(b *testing.B) {
	f := startFleet(b, redistest.Start(b), 8, 0, registry.Config{})
	f.logins(16, 1100, alice)
	var all timings
	var next atomic.Int64
	var wg sync.WaitGroup
	wg.Go(func() {
		offer(100, 6*time.Second, func() { all.time(func() error { return f.login(int(next.Add(1)), "alice") }) })
	})
	cpuOver := func(d time.Duration) float64 {
		before, _ := measure.Read(b.Context(), f.server.Admin())
		time.Sleep(d)
		after, err := measure.Read(b.Context(), f.server.Admin())
		assert.OK(f, err)
		return float64(after.CPU - before.CPU)
	}
	before := cpuOver(2 * time.Second)
	f.server.Pause(b)
	time.Sleep(500 * time.Millisecond)
	f.server.Resume(b)
	time.Sleep(time.Second)
	b.ReportMetric(cpuOver(2*time.Second)/before, "cpu-after/before")
	wg.Wait()
	b.ReportMetric(float64(len(all.failed)), "failed")
}

// BenchmarkLoweredLimit times another user's reads during the first login after
// MaxPerUser went from 20,000 to 1,000, at 1 ms.
func BenchmarkLoweredLimit(b *testing.B) {
	server := redistest.Start(b)
	startFleet(b, server, 1, 0, registry.Config{MaxPerUser: 20_000}).logins(64, 20_000, alice)
	f := startFleet(b, server, 2, time.Millisecond, registry.Config{})
	token, _, err := f.regs[1].Conversations.Create(b.Context(), person("bob"))
	assert.OK(f, err)
	var usual, during timings
	read := func(t *timings) (stop func()) {
		return keepCalling(1, func() {
			t.time(func() error { return assert.ErrorOf(f.regs[1].Conversations.Get(b.Context(), token)) })
		})
	}
	stop := read(&usual)
	time.Sleep(time.Second)
	stop()
	stop, began := read(&during), time.Now()
	err = f.login(0, "alice")
	b.ReportMetric(time.Since(began).Seconds(), "login-s")
	stop()
	assert.OK(f, err)
	b.ReportMetric(quantileMs(during.ok, 0.5)/quantileMs(usual.ok, 0.5), "p50/usual")
	b.ReportMetric(quantileMs(during.ok, 0.99), "p99-ms")
	b.ReportMetric(quantileMs(during.ok, 1), "max-ms")
}

// BenchmarkFreshLogouts ends 50 conversations behind 50,000 whose handler fails
// after 10 ms: during their first attempts, and during their retries.
func BenchmarkFreshLogouts(b *testing.B) {
	f := startFleet(b, redistest.Start(b), 1, 0, registry.Config{})
	f.logins(64, 50_000, newUser, registry.WithAttributes(note.To("fails")))
	assert.OK(f, assert.ErrorOf(f.regs[0].Conversations.EndAll(b.Context())))
	var failures atomic.Int64
	fresh := make(chan struct{}, 100)
	f.listen(func(_ context.Context, e registry.Ended) error {
		if _, fails, _ := note.Get(e.Conversation); !fails {
			fresh <- struct{}{}
			return nil
		}
		time.Sleep(10 * time.Millisecond)
		failures.Add(1)
		return errors.New("the service is down")
	})
	for i, name := range []string{"behind-first-attempts-s", "behind-retries-s"} {
		for failures.Load() < int64(1000+i*120_000) {
			time.Sleep(10 * time.Millisecond)
		}
		began := time.Now()
		for range 50 {
			_, c, err := f.regs[0].Conversations.Create(b.Context(), person(newUser()))
			assert.OK(f, err)
			assert.OK(f, f.regs[0].Conversations.End(b.Context(), c.ID))
		}
		for range 50 {
			<-fresh
		}
		b.ReportMetric(time.Since(began).Seconds(), name)
	}
}

// BenchmarkDistantDrain compares one listener's rate in a backlog with that of the
// 64 callers who logged it in.
func BenchmarkDistantDrain(b *testing.B) {
	for _, rtt := range []time.Duration{time.Millisecond, 5 * time.Millisecond, 50 * time.Millisecond} {
		b.Run(rtt.String(), func(b *testing.B) {
			n := int(min(40_000, 500*time.Second/rtt))
			f := startFleet(b, redistest.Start(b), 1, rtt, registry.Config{OpTimeout: time.Second})
			began := time.Now()
			f.logins(64, n, newUser, registry.WithTimeouts(time.Second, 0))
			loggingIn := time.Since(began)
			time.Sleep(3 * time.Second) // past the deadlines, and the resend window that a real session outlasts
			done := make(chan struct{}, 2*n)
			began = time.Now()
			f.listen(func(context.Context, registry.Ended) error { done <- struct{}{}; return nil })
			for range n {
				<-done
			}
			b.ReportMetric(float64(loggingIn)/float64(time.Since(began)), "drain/login")
			b.ReportMetric(float64(n)/time.Since(began).Seconds(), "logouts/s")
		})
	}
}
