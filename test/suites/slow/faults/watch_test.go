//go:build unix

package faults

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// watchAndEnd ends a watched conversation once its watch has settled. A watch that
// wrongly trusted its subscription would not look again for a minute.
func watchAndEnd(t *testing.T, server *redistest.Server, watcher, ender *registry.Registry) {
	t.Helper()
	s := login(t, ender, newUser())
	reads := calls(t, server, "hmget", "hgetall")
	watch, cancel := watcher.Conversations.Watch(t.Context(), s.Conversation)
	defer cancel()
	testenv.Eventually(t, "the watch to subscribe or poll", func() bool { return calls(t, server, "hmget", "hgetall") >= reads+2 })
	assert.OK(t, ender.Conversations.End(t.Context(), s.ID))
	awaitEnd(t, watch, registry.ReasonLogout)
}

func TestAWatchPollsIfScriptsCannotPublish(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	assert.OK(t, server.Admin().Do(t.Context(), "ACL", "SETUSER", "default", "-publish").Err())
	watchAndEnd(t, server, open(t, server.NewClient(t), registry.Config{}), open(t, server.NewClient(t), registry.Config{}))
}

func TestAWatchHearsEveryKindOfClientOnAnotherDatabase(t *testing.T) {
	t.Parallel()
	d := redistest.StartSentinel(t, redistest.SentinelConfig{DownAfter: time.Minute})
	onThree := func(clusterMode bool) redis.UniversalClient {
		opts := d.Options()
		opts.DB, opts.IsClusterMode = 3, clusterMode
		return redistest.NewClient(t, opts)
	}
	clients := map[string]redis.UniversalClient{
		"plain":        onThree(false),
		"wrapped":      struct{ redis.UniversalClient }{onThree(false)},
		"cluster mode": onThree(true),
	}
	for watcher := range clients {
		for ender := range clients {
			if watcher != ender {
				t.Run(watcher+" watches, "+ender+" ends", func(t *testing.T) {
					// A new watcher, as one that is still subscribed has no reason for a second read.
					watchAndEnd(t, d.Master(t), open(t, clients[watcher], registry.Config{}), open(t, clients[ender], registry.Config{}))
				})
			}
		}
	}
}

func TestAProvenSubscriptionSparesWatchesTheirPolling(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	reg := open(t, server.NewClient(t), registry.Config{})
	_, cancel := reg.Conversations.Watch(t.Context(), login(t, reg, "alice").Conversation)
	defer cancel()
	testenv.Eventually(t, "six proofs with no read between", func() bool {
		reads, proofs := calls(t, server, "hmget"), calls(t, server, "publish")
		testenv.Eventually(t, "six proofs", func() bool { return calls(t, server, "publish") >= proofs+6 })
		return calls(t, server, "hmget") == reads
	})
}

// Once they have all checked their seats at one moment, they would at every interval.
func TestAGapDoesNotBringWatchesIntoStep(t *testing.T) {
	t.Parallel()
	const watches, interval = 300, 8 * time.Second
	server := redistest.Start(t)
	var checks timings // when each was sent
	start := time.Now()
	reg := open(t, aroundSend(func(cmds []redis.Cmder, send func() error) error {
		checks.mu.Lock()
		for _, cmd := range cmds {
			if strings.HasPrefix(cmd.Name(), "eval") && cmd.Args()[2] != 1 { // not the proof, which has one key
				checks.ok = append(checks.ok, time.Since(start))
			}
		}
		checks.mu.Unlock()
		return send()
	}).on(server.NewClient(t)), registry.Config{})
	other := open(t, server.NewClient(t), registry.Config{IdleTimeout: 20 * interval})
	var last context.Context
	var lastID registry.ID
	for range watches {
		s := login(t, other, newUser())
		watch, cancel := reg.Conversations.Watch(t.Context(), s.Conversation)
		defer cancel()
		last, lastID = watch, s.ID
	}
	sent := func() []time.Duration {
		checks.mu.Lock()
		defer checks.mu.Unlock()
		return checks.ok
	}
	testenv.Eventually(t, "each watch's first check", func() bool { return len(sent()) >= watches })
	first := len(sent())
	assert.OK(t, server.Admin().ClientKillByFilter(t.Context(), "TYPE", "pubsub").Err())
	testenv.Eventually(t, "each watch's next check", func() bool { return len(sent()) >= first+watches })
	next := sent()[first : first+watches]
	if spread := next[watches*9/10] - next[watches/10]; spread < interval/10 { // a slow machine only adds to it
		t.Errorf("four fifths of the checks came within %v", spread)
	}
	assert.OK(t, other.Conversations.End(t.Context(), lastID))
	awaitEnd(t, last, registry.ReasonLogout)
}
