//go:build unix

package faults

import (
	"context"
	"fmt"
	"log/slog"
	"strconv"
	"testing"
	"time"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/history"
	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// lives is what it cost to log users in and out, and to run the logouts.
type lives struct {
	perSecond, redisMicros, bytes float64
	log                           *history.Log
}

// liveAndEnd has 20,000 conversations, of so many users, each used from so many addresses.
func liveAndEnd(b *testing.B, keep bool, users, addresses int) (l lives) {
	const n, chrome = 20_000, "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/141.0.0.0 Safari/537.36"
	server := redistest.Start(b)
	client := server.NewClient(b)
	reg := assert.Must(registry.New(client, registry.Config{OpTimeout: testenv.Patience, Logger: slog.New(slog.DiscardHandler)}))
	listener := expiry.Listener{Registry: reg, Logout: func(context.Context, registry.Ended) error { return nil }}
	assert.OK(b, listener.Enrol(b.Context()))
	if l.log = assert.Must(history.New(reg, client, history.Config{})); keep {
		assert.OK(b, l.log.Enrol(b.Context()))
		defer testenv.Background(b, l.log.Run)()
	}
	defer testenv.Background(b, listener.Run)()
	info := func(field string) float64 { return assert.Must(strconv.ParseFloat(server.Info(field), 64)) }
	cpu := func() float64 { return info("used_cpu_user") + info("used_cpu_sys") }

	began, cpuBefore := time.Now(), cpu()
	assert.OK(b, measure.Spread(b.Context(), 64, n, func(ctx context.Context, i int) error {
		from := func(address int) registry.Device {
			return registry.Device{UserAgent: chrome, Address: fmt.Sprint("203.0.113.", 100+address)}
		}
		_, c, err := reg.Conversations.Create(ctx, person(fmt.Sprint("user", i%users, "@example.com")), registry.WithDevice(from(0)), registry.WithMethods("pwd"))
		for address := 1; address < addresses && err == nil; address++ {
			err = c.UsedFrom(ctx, from(address))
		}
		if err != nil {
			return err
		}
		return reg.Conversations.End(registry.NewContext(ctx, c), c.ID)
	}))
	testenv.Eventually(b, "the logouts", func() bool { return assert.Must(port.Of(reg).Stats(b.Context())).Backlog == 0 })
	l.perSecond, l.redisMicros = n/time.Since(began).Seconds(), (cpu()-cpuBefore)*1e6/n

	if keep && users > 20 {
		keys, before := client.Keys(b.Context(), "*:x:*").Val(), info("used_memory")
		assert.OK(b, measure.Spread(b.Context(), 4, len(keys), func(ctx context.Context, i int) error { return client.Del(ctx, keys[i]).Err() }))
		l.bytes = (before - info("used_memory")) / n
	}
	return l
}

// BenchmarkHistory compares a listener and a history with a listener alone.
func BenchmarkHistory(b *testing.B) {
	var rates, cpus []float64
	for range 3 {
		on, off := liveAndEnd(b, true, 20_000, 1), liveAndEnd(b, false, 20_000, 1)
		rates, cpus = append(rates, on.perSecond/off.perSecond), append(cpus, on.redisMicros/off.redisMicros)
		b.Logf("on: %.0f a second, %.0f µs of Redis; off: %.0f, %.0f", on.perSecond, on.redisMicros, off.perSecond, off.redisMicros)
		b.ReportMetric(on.bytes, "bytes/only-entry")
	}
	b.ReportMetric(measure.Quantile(rates, 0.5), "rate-ratio")
	b.ReportMetric(measure.Quantile(cpus, 0.5), "redis-cpu-ratio")
	b.ReportMetric(liveAndEnd(b, true, 200, 1).bytes, "bytes/entry-of-100")
	b.ReportMetric(liveAndEnd(b, true, 200, 5).bytes, "bytes/entry-with-5-addresses")

	full := liveAndEnd(b, true, 20, 1).log
	var took []float64
	for range 21 {
		began := time.Now()
		assert.Equal(b, "entries", len(assert.Must(full.User(b.Context(), "user1@example.com"))), 1000)
		took = append(took, time.Since(began).Seconds()*1000)
	}
	b.ReportMetric(measure.Quantile(took, 0.5), "ms/read-of-1000")
}
