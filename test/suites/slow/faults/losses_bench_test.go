//go:build unix

package faults

import (
	"context"
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
	"github.com/rollcall/rollcall/cmd/registry-bench/netsim"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// medianRatio lets two measures take turns.
func medianRatio(a, b func() float64) float64 {
	ratios := []float64{a() / b(), a() / b(), a() / b()}
	slices.Sort(ratios)
	return ratios[1]
}

// BenchmarkEvictingServer compares the rate of reads under volatile-lru with that under noeviction.
func BenchmarkEvictingServer(b *testing.B) {
	evicting := startDistant(b, redistest.Start(b, asRented...), 4000, &netsim.Network{})
	safe := startDistant(b, redistest.Start(b), 4000, &netsim.Network{})
	for name, callers := range map[string]int{"one-caller": 1, "64-callers": 64} {
		b.ReportMetric(medianRatio(
			func() float64 { return capacityOf(callers, evicting.read) },
			func() float64 { return capacityOf(callers, safe.read) },
		), name)
	}
}

// BenchmarkEndWithAReplica compares the rate of ends on a master that has a replica with that on one that has none.
func BenchmarkEndWithAReplica(b *testing.B) {
	master := redistest.Start(b)
	master.StartReplica(b)
	replicated, alone := startDistant(b, master, 0, &netsim.Network{}), startDistant(b, redistest.Start(b), 0, &netsim.Network{})
	for name, callers := range map[string]int{"one-caller": 1, "64-callers": 64} {
		rate := func(d *distant) func() float64 {
			return func() float64 {
				sessions := startSessions(d, 4000)
				began := time.Now()
				assert.OK(b, measure.Spread(b.Context(), callers, len(sessions), func(ctx context.Context, i int) error { return d.Conversations.End(ctx, sessions[i].ID) }))
				return 1 / time.Since(began).Seconds()
			}
		}
		b.ReportMetric(medianRatio(rate(replicated), rate(alone)), name)
	}
}

// BenchmarkFailoverWindow ends conversations all through a planned failover. It reports how many
// ends the new master lacked when it was announced, and for how long after that it lacked any.
func BenchmarkFailoverWindow(b *testing.B) {
	ctx, d := b.Context(), redistest.StartSentinel(b, redistest.SentinelConfig{DownAfter: time.Minute})
	old, heir := d.Nodes()[0], d.Nodes()[1]
	maker := &distant{Registry: assert.Must(registry.New(d.NewClient(b), registry.Config{Logger: slog.New(slog.DiscardHandler)})), b: b}
	sessions := startSessions(maker, 300)
	heir.CatchUp(b, old)
	announcements := d.Sentinels()[0].Admin().Subscribe(ctx, "+switch-master")
	defer func() { _ = announcements.Close() }()
	assert.OK(b, assert.ErrorOf(announcements.Receive(ctx)), d.Sentinels()[0].Admin().Do(ctx, "SENTINEL", "FAILOVER", redistest.MasterName).Err())
	announced, ended := announcements.Channel(), 0
	for tick, more := time.Tick(10*time.Millisecond), true; more; {
		select {
		case <-announced:
			more = false
		case <-tick:
			if ended < len(sessions) {
				assert.OK(b, maker.Conversations.End(ctx, sessions[ended].ID))
				ended++
			}
		}
	}
	began, keys := time.Now(), keysOf(maker.Registry)
	lacking := func() (n int) {
		pipe := heir.Admin().Pipeline()
		for _, s := range sessions[:ended] {
			pipe.HExists(ctx, keys.Conversation(record.ID(s.ID)).Name, "e")
		}
		for _, cmd := range assert.Must(pipe.Exec(ctx)) {
			if !cmd.(*redis.BoolCmd).Val() {
				n++
			}
		}
		return n
	}
	b.ReportMetric(float64(ended), "ends")
	b.ReportMetric(float64(lacking()), "undone-at-first")
	testenv.Eventually(b, "the ends to be made again", func() bool { return lacking() == 0 })
	b.ReportMetric(time.Since(began).Seconds()*1000, "window-ms")
	b.ReportMetric(0, "ns/op")
}
