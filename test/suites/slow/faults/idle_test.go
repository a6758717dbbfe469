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
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// startIdle runs listeners with default settings, each on an instance of its own, beside conversations that nobody uses.
func startIdle(tb testing.TB, groups, listeners int) (*redistest.Server, *registry.Registry) {
	server := redistest.Start(tb)
	var reg *registry.Registry
	for i := range groups * listeners {
		var err error
		reg, err = registry.New(server.NewClient(tb), registry.Config{Logger: slog.New(slog.DiscardHandler)})
		assert.OK(tb, err)
		listener := expiry.Listener{Registry: reg, Group: strconv.Itoa(i % groups), Logout: func(context.Context, registry.Ended) error { return nil }}
		testenv.Background(tb, listener.Run)
	}
	assert.OK(tb, measure.Spread(tb.Context(), 16, 1000, func(ctx context.Context, _ int) error {
		return errorOf2(reg.Conversations.Create(ctx, person(newUser())))
	}))
	return server, reg
}

// BenchmarkIdle counts every command, those inside scripts too, for one round of the slowest sweep.
func BenchmarkIdle(b *testing.B) {
	const settling, window = 5 * time.Second, 128 * time.Second
	servers := map[string]*redistest.Server{}
	for _, size := range [][2]int{{1, 1}, {1, 3}, {1, 50}, {2, 3}, {8, 3}} {
		servers[fmt.Sprintf("%d-groups-of-%d-commands/s", size[0], size[1])], _ = startIdle(b, size[0], size[1])
	}
	time.Sleep(settling)
	for _, server := range servers {
		assert.OK(b, server.Admin().ConfigResetStat(b.Context()).Err())
	}
	time.Sleep(window)
	for name, server := range servers {
		counters, err := measure.Read(b.Context(), server.Admin())
		assert.OK(b, err)
		b.ReportMetric(counters.Commands/window.Seconds(), name)
	}
	b.ReportMetric(0, "ns/op")
}

func TestIdleListenersSendFewCommandsForEachHeartbeat(t *testing.T) {
	t.Parallel()
	const groups, beats = 2, 8
	server, reg := startIdle(t, groups, 3)
	heartbeats := server.Admin().Subscribe(t.Context(), keysOf(reg).Wakeups)
	defer heartbeats.Close()
	// A listener that the machine has starved takes over, and looks at every shard. So any stretch will do.
	testenv.Eventually(t, "a quiet stretch", func() bool {
		assert.OK(t, server.Admin().ConfigResetStat(t.Context()).Err())
		for range groups * beats {
			_, err := heartbeats.ReceiveMessage(t.Context())
			assert.OK(t, err)
		}
		counters, err := measure.Read(t.Context(), server.Admin())
		assert.OK(t, err)
		return counters.Commands <= 12*groups*beats
	})
}

func TestEachGroupSweepsOftenOnceItHasFoundALogoutThatNobodyAnnounced(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	assert.OK(t, server.Admin().Do(t.Context(), "ACL", "SETUSER", "quiet", "on", ">secret", "~*", "+@all", "-publish").Err())
	opts := server.Options()
	opts.Username, opts.Password = "quiet", "secret"
	var log testenv.Log
	var quick, slow inbox
	quiet, reg := open(t, redistest.NewClient(t, opts), registry.Config{}), open(t, server.NewClient(t), registry.Config{Logger: log.Logger()})
	enrol(t, reg, "quick")
	enrol(t, reg, "slow")
	listen(t, expiry.Listener{Registry: reg, Group: "quick", Logout: quick.logout, SweepInterval: 50 * time.Millisecond})
	var ended []registry.ID
	endUntilWarnings := func(n int) {
		testenv.Eventually(t, "a warning", func() bool {
			s := login(t, quiet, newUser())
			assert.OK(t, quiet.Conversations.End(t.Context(), s.ID))
			ended = append(ended, s.ID)
			return log.Count("nobody announced") >= n
		})
	}
	endUntilWarnings(1)
	// The safety net alone would take minutes for this.
	before := calls(t, server, "zrange")
	testenv.Eventually(t, "frequent sweeps", func() bool { return calls(t, server, "zrange")-before > 30*256 })

	// The first group now empties the common queues at once, so the second finds its misses in its own.
	listen(t, expiry.Listener{Registry: reg, Group: "slow", Logout: slow.logout, SweepInterval: 100 * time.Millisecond})
	endUntilWarnings(2)
	for _, id := range ended {
		quick.await(t, id)
		slow.await(t, id)
	}
}
