package main

import (
	"context"
	"math/rand/v2"
	"net/http"
	"runtime"
	"slices"
	"time"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
	"github.com/rollcall/rollcall/internal/link"
)

const cacheBytes = 64 << 20

var (
	hot = workload{callers: 64, idle: usualIdle, warm: true}

	cacheTable = table{"With the cache", "Compared with", []trial{
		inTurns(hot.on(rollcallWith(cacheBytes, true)), usual.on(withSCS), append([]quantity{rate("reads a second, against scs", 20)}, latencies("a read, against scs", 0)...)...),
		inTurns(hot.on(rollcallWith(cacheBytes, true)), usual.on(withJWT), append([]quantity{rate("reads a second, against an HS256 JWT", 5)}, latencies("a read, against that JWT", 0)...)...),
		inTurns(hot.on(rollcallWith(cacheBytes, true)), usual.on(withLeanJWT), rate("reads a second, against a lean JWT handler", 3)),
		inTurns(hot.on(rollcallWith(cacheBytes, true)), usual.on(withNoSession), rate("reads a second, against no session at all", 0)),
		{stall, []quantity{{"read again after a stall, against changed", func(r result) float64 { return r.reread }, true, 1}}},
		change{holder: 1}.trial("a write, held by another instance", 3),
		change{holder: 1, end: true}.trial("a logout, held by another instance", 3),
		change{holder: 0}.trial("a write, held by this instance", 1.1),
		change{holder: 0, end: true}.trial("a logout, held by this instance", 1.1),
		change{holder: nobody}.trial("a write, held by none", 1.1),
		change{holder: nobody, end: true}.trial("a logout, held by none", 1.1),
		bursts{instances: 3, length: 12, writeOneIn: 50}.trial("bursts over 3 instances", 0.5),
		bursts{instances: 10, length: 12, writeOneIn: 50}.trial("bursts over 10 instances", 1.05),
		bursts{instances: 30, length: 12, writeOneIn: 50}.trial("bursts over 30 instances", 1.05),
		bursts{instances: 3, length: 12, writeOneIn: 5}.trial("3 instances, a fifth writing", 1.05),
		bursts{instances: 3, length: 12, writeOneIn: 1}.trial("3 instances, all writing", 1.05),
		inTurns(once.on(rollcallWith(cacheBytes, true)), once.on(rollcall), redisCPU("each conversation read once", 1.05)),
		inTurns(overfill, func(_ context.Context, o options) (result, error) { return result{heap: float64(smallCache(o))}, nil },
			quantity{"heap when overfull, KiB, against CacheBytes", func(r result) float64 { return r.heap / 1024 }, true, 1.5},
		),
	}}
)

func latencies(name string, target float64) []quantity {
	return []quantity{
		{"p50 of " + name + ", µs", func(r result) float64 { return measure.Quantile(r.latencies, 0.5) }, true, target},
		{"p99 of " + name + ", µs", func(r result) float64 { return measure.Quantile(r.latencies, 0.99) }, true, 0},
	}
}

func redisCPU(name string, target float64) quantity {
	return quantity{"Redis CPU, " + name + ", µs", func(r result) float64 { return r.redisCPU }, true, target}
}

// change is one caller's writes or logouts on the first of two instances, each of
// another conversation. Only the changing call is timed, not the read before it.
type change struct {
	holder int // the instance that has read them all, again and again
	end    bool
}

const nobody = -1

func (c change) trial(name string, target float64) trial {
	return trial{c.measure, latencies(name, target)}
}

// measure has both sides at once, each in a database, as latency drifts within seconds.
func (c change) measure(ctx context.Context, o options, _ int) (results [2]result, err error) {
	const batch = 25 // requests
	users, fleets := min(o.sessions, 1000), [2]*fleet{}
	for side, size := range []int64{cacheBytes, 0} {
		o.db = side
		fleets[side], err = newFleet(ctx, o, 2, users, usualIdle, rollcallWith(size, true), rollcallWith(size, false))
		defer fleets[side].close()
		if err == nil {
			_, err = fleets[side].logIn(ctx)
		}
		if err == nil && c.holder != nobody {
			err = fleets[side].warm(ctx, fleets[side].apps[c.holder])
		}
		if err != nil {
			return results, err
		}
	}
	w := newResponse()
	for first := 0; first < users; first += batch {
		for side, f := range fleets {
			handler := f.apps[0].write
			if c.end {
				handler = f.apps[0].logout
			}
			for _, r := range f.requests[first:min(first+batch, users)] {
				if err := w.serve(ctx, handler, r); err != nil {
					return results, err
				}
				results[side].latencies = append(results[side].latencies, micros(w.changeTook))
			}
		}
	}
	return results, nil
}

// bursts is users who each send some requests every ten seconds, each to a random instance.
// Time runs faster, so that a run has several renewals: -duration stands for a minute.
type bursts struct{ instances, length, writeOneIn int }

func (b bursts) trial(name string, target float64) trial {
	return trial{b.measure, []quantity{redisCPU(name, target)}}
}

// measure has both sides at once, each on a server of its own, as what a command costs drifts within seconds.
func (b bursts) measure(ctx context.Context, o options, _ int) (results [2]result, err error) {
	err = measure.Spread(ctx, 2, 2, func(ctx context.Context, side int) error {
		addr, stop, err := startRedis(ctx)
		if err != nil {
			return err
		}
		defer stop()
		own := o
		own.addr = addr
		results[side], err = b.with([]int64{cacheBytes, 0}[side])(ctx, own)
		return err
	})
	return results, err
}

func (b bursts) with(cacheBytes int64) measurement {
	return func(ctx context.Context, o options) (res result, _ error) {
		const burstsPerRenewal, warmUp, measured = 6, 36, 24 // the warm-up outlasts the holds that a cache takes before it knows whether they pay
		renewal := o.duration
		pause, users := renewal/burstsPerRenewal, min(max(o.sessions/10, 1), 60)
		f, err := newFleet(ctx, o, b.instances, users, 20*renewal, rollcallWith(cacheBytes, false))
		defer f.close()
		if err == nil {
			_, err = f.logIn(ctx)
		}
		run := func(bursts int) (counters measure.Counters) {
			start := time.Now()
			if err == nil {
				err = measure.Spread(ctx, users, users, func(ctx context.Context, user int) error {
					for i, w := 0, newResponse(); i < bursts; i++ {
						link.Sleep(ctx, time.Until(start.Add(pause*time.Duration(i*users+user)/time.Duration(users))))
						if err := b.send(ctx, f, w, f.requests[user]); err != nil {
							return err
						}
					}
					return nil
				})
			}
			if err == nil {
				counters, err = measure.Read(ctx, f.admin)
			}
			return counters
		}
		before, after := run(warmUp), run(measured)
		res.redisCPU = micros(after.CPU-before.CPU) / float64(users*measured*b.length)
		return res, err
	}
}

func (b bursts) send(ctx context.Context, f *fleet, w *response, r *http.Request) error {
	for range b.length {
		instance := f.apps[rand.N(len(f.apps))]
		handler := instance.read
		if rand.N(b.writeOneIn) == 0 {
			handler = instance.write
		}
		if err := w.serve(ctx, handler, r); err != nil {
			return err
		}
	}
	return nil
}

// smallCache has room for under a tenth of the sessions, as each takes over 2 KiB.
func smallCache(o options) int64 { return max(int64(o.sessions)*2048/10, 1<<20) }

// overfill returns by how much the heap that is in use grows.
func overfill(ctx context.Context, o options) (res result, _ error) {
	f, err := newFleet(ctx, o, 1, o.sessions, usualIdle, rollcallWith(smallCache(o), false))
	defer f.close()
	if err == nil {
		_, err = f.logIn(ctx)
	}
	inUse := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	before := inUse()
	for page := range slices.Chunk(f.requests, 500) {
		if some := (fleet{requests: page}); err == nil {
			err = some.warm(ctx, f.apps[0])
			res.heap = max(res.heap, inUse()-before)
		}
	}
	return res, err
}
