package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
)

// workload is the requests of one run.
type workload struct {
	callers int
	write   bool
	// With warm, each session has been read a few times before. With onePass, it has one request.
	warm, onePass bool
	// idle is the idle timeout. With renewEach it is so short that a session is
	// due for renewal each time its turn comes.
	idle      time.Duration
	renewEach bool
	// rotations is how often each token is replaced after the login, with that grace.
	rotations int
	grace     time.Duration
}

// result is of one run of one library.
type result struct {
	rate, loginRate float64   // a second
	firstRate       float64   // of each session's first read
	redisCPU        float64   // µs a request
	allocations     float64   // a request
	memory          float64   // bytes a session
	heap            float64   // bytes
	reread          float64   // conversations
	latencies       []float64 // µs
}

// on empties the server, logs every user in, and runs the workload.
func (w workload) on(lib library) measurement {
	return func(ctx context.Context, o options) (result, error) {
		f, err := newFleet(ctx, o, 1, o.sessions, w.idle, lib)
		defer f.close()
		if err != nil {
			return result{}, err
		}
		return w.run(ctx, o, f)
	}
}

func (w workload) run(ctx context.Context, o options, f *fleet) (res result, _ error) {
	a, admin := f.apps[0], f.admin
	empty, err := f.settled(ctx)
	if err != nil {
		return res, err
	}
	logins, err := f.logIn(ctx)
	if err == nil { // Rollcall records that a login has arrived, so its first read is measured apart
		var first traffic
		first, err = drive(ctx, 64, a.read, f.requests, false, func(n int) bool { return n < len(f.requests) })
		res.firstRate = first.rate()
	}
	for i := 0; err == nil && i < w.rotations; i++ {
		err = f.rotate(ctx, w.grace)
	}
	if err == nil && w.warm {
		err = f.warm(ctx, a)
	}
	if err != nil {
		return res, err
	}
	before, err := f.settled(ctx)
	if err != nil {
		return res, err
	}
	res.loginRate, res.memory = logins.rate(), (before.Memory-empty.Memory)/float64(o.sessions)
	if err := admin.ConfigResetStat(ctx).Err(); err != nil {
		return res, err
	}

	handler := a.read
	if w.write {
		handler = a.write
	}
	var over atomic.Bool
	var heap [2]runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&heap[0])
	defer time.AfterFunc(o.duration, func() { over.Store(true) }).Stop()
	more := func(int) bool { return !over.Load() }
	if w.renewEach || w.onePass { // a second pass could come too soon to renew
		more = func(n int) bool { return n < o.sessions }
	}
	sent, err := drive(ctx, w.callers, handler, f.requests, false, more)
	n := sent.requests
	runtime.ReadMemStats(&heap[1])
	after, readErr := measure.Read(ctx, admin)
	if err = errors.Join(err, readErr); err != nil {
		return res, err
	}
	if w.renewEach {
		if err := checkRenewed(ctx, admin, n); err != nil {
			return res, err
		}
	}
	res.rate, res.latencies = sent.rate(), sent.latencies
	res.redisCPU = float64((after.CPU - before.CPU).Microseconds()) / float64(n)
	res.allocations = float64(heap[1].Mallocs-heap[0].Mallocs) / float64(n)
	return res, nil
}

// checkRenewed counts the writes since the logins: Rollcall's scripts, or scs's SETs.
func checkRenewed(ctx context.Context, admin *redis.Client, requests int) error {
	scripts, err := callsOf(ctx, admin, "evalsha")
	sets, setErr := callsOf(ctx, admin, "set")
	if err = errors.Join(err, setErr); err == nil && max(scripts, sets) < requests {
		return fmt.Errorf("only %d of %d requests renewed their session", max(scripts, sets), requests)
	}
	return err
}

// callsOf returns how often Redis has run a command since its counts were reset.
func callsOf(ctx context.Context, admin *redis.Client, command string) (calls int, _ error) {
	info, err := admin.Info(ctx, "commandstats").Result()
	_, _ = fmt.Sscanf(measure.Field(info, "cmdstat_"+command), "calls=%d", &calls) // absent if never called
	return calls, err
}
