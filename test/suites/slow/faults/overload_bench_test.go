//go:build unix

package faults

import (
	"context"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
	"github.com/rollcall/rollcall/cmd/registry-bench/netsim"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

// These benchmarks take their own time, whatever b.N is. Run them with -benchtime 1x.

// distant is an instance with default settings, behind a network.
type distant struct {
	*registry.Registry
	b        *testing.B
	sessions []session
	next     atomic.Int64
}

// startDistant needs more sessions than a pipeline has reads, or it would send fewer.
func startDistant(b *testing.B, server *redistest.Server, sessions int, network *netsim.Network) *distant {
	opts := server.Options()
	opts.Dialer = network.Dial
	reg, err := registry.New(redistest.NewClient(b, opts), registry.Config{Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		b.Fatal(err)
	}
	d := &distant{Registry: reg, b: b}
	d.sessions = startSessions(d, sessions)
	b.ReportMetric(0, "ns/op")
	return d
}

func startSessions(d *distant, n int) []session {
	sessions := make([]session, n)
	assert.OK(d.b, measure.Spread(d.b.Context(), 500, n, func(_ context.Context, i int) (err error) {
		sessions[i], err = d.login()
		return err
	}))
	return sessions
}

func (d *distant) login() (session, error) {
	token, c, err := d.Conversations.Create(d.b.Context(), person(newUser()), registry.WithAttributes(note.To("first")))
	return session{c, token}, err
}

func (d *distant) another() session { return d.sessions[int(d.next.Add(1))%len(d.sessions)] }
func (d *distant) read() error {
	return assert.ErrorOf(d.Conversations.Get(d.b.Context(), d.another().token))
}
func (d *distant) write() error { return note.Set(d.b.Context(), d.another().Conversation, "again") }

var distantCalls = []struct {
	name string
	call func(*distant) error
}{{"reads", (*distant).read}, {"writes", (*distant).write}}

// timings holds how long calls took.
type timings struct {
	mu         sync.Mutex
	ok, failed []time.Duration
}

func (t *timings) time(call func() error) {
	start := time.Now()
	err := call()
	took := time.Since(start)
	t.mu.Lock()
	defer t.mu.Unlock()
	if err == nil {
		t.ok = append(t.ok, took)
	} else {
		t.failed = append(t.failed, took)
	}
}

func quantileMs(times []time.Duration, q float64) float64 {
	return measure.Quantile(slices.Clone(times), q).Seconds() * 1000
}

// offer starts calls at a steady rate, however the earlier ones fare, and waits for them.
func offer(perSecond float64, length time.Duration, call func()) {
	var wg sync.WaitGroup
	started := 0
	for start := time.Now(); time.Since(start) < length; time.Sleep(time.Millisecond) {
		for due := int(min(time.Since(start), length).Seconds() * perSecond); started < due; started++ {
			wg.Go(call)
		}
	}
	wg.Wait()
}

// successes counts the calls that succeed in the last two thirds of length.
func successes(length time.Duration, call func() error, load func(call func() error)) (perSecond float64) {
	var n atomic.Int64
	start := time.Now()
	load(func() error {
		err := call()
		if at := time.Since(start); err == nil && at > length/3 && at <= length {
			n.Add(1)
		}
		return err
	})
	return float64(n.Load()) / (length * 2 / 3).Seconds()
}

// capacityOf is the rate that callers reach who each wait for their answer.
func capacityOf(callers int, call func() error) float64 {
	const length = 3 * time.Second
	return successes(length, call, func(call func() error) {
		defer keepCalling(callers, func() { _ = call() })()
		time.Sleep(length)
	})
}

// BenchmarkDistance compares the most calls a second at 50 ms with those at none.
func BenchmarkDistance(b *testing.B) {
	for _, c := range distantCalls {
		b.Run(c.name, func(b *testing.B) {
			server := redistest.Start(b)
			near := startDistant(b, server, 16_000, &netsim.Network{})
			far := startDistant(b, server, 16_000, &netsim.Network{RTT: 50 * time.Millisecond})
			nearRate := capacityOf(16_000, func() error { return c.call(near) })
			farRate := capacityOf(16_000, func() error { return c.call(far) })
			b.ReportMetric(farRate, "calls/s")
			b.ReportMetric(farRate/nearRate, "far/near")
		})
	}
}

// BenchmarkSteadyReads offers 16,000 reads a second at 50 ms, with and without a
// pause of Redis for 500 ms.
func BenchmarkSteadyReads(b *testing.B) {
	for _, pause := range []time.Duration{0, 500 * time.Millisecond} {
		b.Run(fmt.Sprint("pause=", pause), func(b *testing.B) {
			server := redistest.Start(b)
			d := startDistant(b, server, 10_000, &netsim.Network{RTT: 50 * time.Millisecond})
			var all timings
			var wg sync.WaitGroup
			wg.Go(func() { offer(16_000, 4*time.Second, func() { all.time(d.read) }) })
			time.Sleep(time.Second)
			server.Pause(b)
			time.Sleep(pause)
			server.Resume(b)
			wg.Wait()
			b.ReportMetric(float64(len(all.failed))/float64(len(all.ok)+len(all.failed)), "failed/offered")
			b.ReportMetric(quantileMs(all.ok, 0.5)/50, "p50/rtt")
			b.ReportMetric(quantileMs(all.ok[len(all.ok)*3/4:], 0.99)/50, "last-second-p99/rtt")
		})
	}
}

// atMost refuses calls beyond n at once, as a server can, before they reach Rollcall.
func atMost(n int, call func() error) func() error {
	var underWay atomic.Int64
	return func() error {
		defer underWay.Add(-1)
		if underWay.Add(1) > int64(n) {
			return registry.ErrUnavailable
		}
		return call()
	}
}

// costOfLoad returns the share of the CPUs that it takes just to offer calls which fail at once.
func costOfLoad(perSecond float64) float64 {
	used := func() time.Duration {
		var usage syscall.Rusage
		_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // fails only for another argument
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	var refusals timings
	before := used()
	offer(perSecond, time.Second, func() { refusals.time(func() error { return registry.ErrUnavailable }) })
	return (used() - before).Seconds() / float64(runtime.NumCPU())
}

// BenchmarkOverload offers twice the capacity, and then half of it. What sets the
// capacity is a narrow network, or else the CPUs, which the load then shares.
func BenchmarkOverload(b *testing.B) {
	const length = 6 * time.Second
	for _, limit := range []struct {
		name    string
		rtt     time.Duration
		bits    int64
		callers int
	}{{"10Mbit-1ms", time.Millisecond, 10e6, 256}, {"10Mbit-50ms", 50 * time.Millisecond, 10e6, 1000}, {"cpu-1ms", time.Millisecond, 0, 1500}} {
		for _, c := range distantCalls {
			b.Run(limit.name+"/"+c.name, func(b *testing.B) {
				d := startDistant(b, redistest.Start(b), 3*limit.callers, &netsim.Network{RTT: limit.rtt, BitsPerSecond: limit.bits})
				call := func() error { return c.call(d) }
				capacity := capacityOf(limit.callers, call)
				var during, after timings
				rate := successes(length, call, func(call func() error) { offer(2*capacity, length, func() { during.time(call) }) })
				offer(capacity/2, time.Second, func() { after.time(call) })
				b.ReportMetric(capacity, "capacity/s")
				if limit.bits == 0 {
					limited := successes(length, atMost(limit.callers, call), func(call func() error) { offer(2*capacity, length, func() { _ = call() }) })
					b.ReportMetric(limited/capacity, "limited/capacity")
					b.ReportMetric(costOfLoad(2*capacity), "load/cpus")
				}
				b.ReportMetric(rate/capacity, "succeeded/capacity")
				b.ReportMetric(quantileMs(during.ok, 0.5), "success-p50-ms")
				b.ReportMetric(quantileMs(during.failed, 0.5), "failure-p50-ms")
				b.ReportMetric(float64(len(after.failed)), "failures-after")
			})
		}
	}
}

// BenchmarkLargeNeighbour times small calls alone, and beside six callers on one
// large conversation, at 1 Gbit/s and 1 ms.
func BenchmarkLargeNeighbour(b *testing.B) {
	for _, c := range distantCalls {
		for _, mib := range []int{2, 16} {
			b.Run(fmt.Sprint(c.name, "/", mib, "MiB"), func(b *testing.B) {
				d := startDistant(b, redistest.Start(b), 1000, &netsim.Network{RTT: time.Millisecond, BitsPerSecond: 1e9})
				large, err := d.login()
				if err != nil {
					b.Fatal(err)
				}
				var parts []registry.Change
				for i := range mib / 2 {
					parts = append(parts, registry.Attr[string](strings.Repeat("a", i+1)).To(nearlyTwoMiB))
				}
				largeCall := func() error { return large.Apply(b.Context(), parts...) }
				if err := largeCall(); err != nil {
					b.Fatal(err)
				}
				if c.name == "reads" {
					largeCall = func() error { return assert.ErrorOf(d.Conversations.Get(b.Context(), large.token)) }
				}
				const length = 3 * time.Second
				small := func(t *timings) { offer(500, length, func() { t.time(func() error { return c.call(d) }) }) }
				var alone, beside, neighbours timings
				small(&alone)
				stop := keepCalling(6, func() { neighbours.time(largeCall) })
				small(&beside)
				stop()
				b.ReportMetric(quantileMs(beside.ok, 0.5)/quantileMs(alone.ok, 0.5), "p50/usual")
				b.ReportMetric(quantileMs(beside.ok, 0.99)/quantileMs(alone.ok, 0.99), "p99/usual")
				b.ReportMetric(float64(len(beside.failed)), "small-failures")
				b.ReportMetric(float64(len(neighbours.failed)), "large-failures")
				b.ReportMetric(float64(len(neighbours.ok)), "large-successes")
			})
		}
	}
}
