package main

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
)

// stall saturates the cores with other work for a second, beside a full cache. Meanwhile a second instance changes one
// conversation in a hundred. The results are how many conversations the first then reads from Redis, and how many changed.
func stall(ctx context.Context, o options, _ int) (results [2]result, err error) {
	patient := func(client *redis.Client, idle time.Duration) (app, error) { // it shares the cores, and must not give up
		return newRollcall(client, registry.Config{IdleTimeout: idle, OpTimeout: time.Minute}, httpsession.Config{}, false)
	}
	f, err := newFleet(ctx, o, 2, o.sessions, usualIdle, rollcallWith(cacheBytes, false), patient)
	defer f.close()
	if err == nil {
		_, err = f.logIn(ctx)
	}
	if err == nil {
		err = f.warm(ctx, f.apps[0])
	}
	if err != nil {
		return results, err
	}

	var busy sync.WaitGroup
	end, changed := time.Now().Add(time.Second), max(o.sessions/100, 1)
	for range 100 * runtime.GOMAXPROCS(0) { // at 10 ms a turn, nothing else runs twice in that second
		busy.Go(func() {
			for time.Now().Before(end) {
				continue
			}
		})
	}
	_, err = drive(ctx, changed, f.apps[1].write, f.requests, false, func(n int) bool { return n < changed })
	busy.Wait()
	if err = errors.Join(err, f.admin.ConfigResetStat(ctx).Err()); err != nil {
		return results, err
	}
	if _, err = drive(ctx, 64, f.apps[0].read, f.requests, false, func(n int) bool { return n < o.sessions }); err != nil {
		return results, err
	}
	reads, err := callsOf(ctx, f.admin, "hgetall")
	return [2]result{{reread: float64(reads)}, {reread: float64(changed)}}, err
}
