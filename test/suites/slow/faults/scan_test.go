//go:build unix

package faults

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/cmd/rollcall/acl"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const (
	scannedKeys    = 3000
	scannedPattern = "rollcall:{???}:*"
)

// hidingClient is an app's own type around a client.
type hidingClient struct{ redis.UniversalClient }

// fillForScan stores the keys, and returns a link that knows of their slots.
func fillForScan(t *testing.T, d redistest.Deployment, client redis.UniversalClient, timeout time.Duration) *link.Link {
	l, err := link.New(client, timeout)
	assert.OK(t, err)
	for shard := range 30 {
		l.Samples = append(l.Samples, fmt.Sprintf("rollcall:{%03d}:", shard))
	}
	pipe := d.NewClient(t).Pipeline()
	for i := range scannedKeys {
		pipe.Set(t.Context(), fmt.Sprint(l.Samples[i%len(l.Samples)], i), "v", 0)
	}
	assert.OK(t, assert.ErrorOf(pipe.Exec(t.Context())))
	return l
}

func countDistinct(pages iter.Seq2[[]string, error]) (int, error) {
	seen := map[string]bool{}
	for keys, err := range pages {
		if err != nil {
			return len(seen), err
		}
		for _, key := range keys {
			seen[key] = true
		}
	}
	return len(seen), nil
}

// scanAcross causes a fault between two pages of the first master.
func scanAcross(t *testing.T, d redistest.Deployment, opts *redis.UniversalOptions, wrap bool, fault func()) (found int, err error) {
	var pages atomic.Int64
	resume, done := make(chan struct{}), make(chan struct{})
	client := aroundSend(func(cmds []redis.Cmder, send func() error) error {
		if cmds[0].Name() == "scan" && pages.Add(1) == 10 {
			<-resume
		}
		return send()
	}).on(redistest.NewClient(t, opts))
	if wrap {
		client = hidingClient{client}
	}
	l := fillForScan(t, d, client, 2*testenv.Patience)
	go func() {
		defer close(done)
		found, err = countDistinct(l.Scan(t.Context(), scannedPattern, 50))
	}()
	testenv.Eventually(t, "the walk to be under way", func() bool { return pages.Load() == 10 })
	func() {
		defer close(resume)
		fault()
	}()
	<-done
	return found, err
}

func wantWholeOrUnavailable(t *testing.T, found int, err error) {
	t.Helper()
	if err == nil && found != scannedKeys || err != nil && !errors.Is(err, registry.ErrUnavailable) {
		t.Errorf("the walk found %d of %d keys, and gave %v", found, scannedKeys, err)
	}
}

func TestScanStartsAgainAfterARestart(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		_, single := d.(*redistest.Server)
		for wrap := range map[bool]struct{}{false: {}, single: {}} {
			found, err := scanAcross(t, d, d.Options(), wrap, func() {
				masters := d.Masters(t)
				onMasters(t, d, "SAVE")
				for _, master := range masters {
					master.Restart(t)
				}
				if cluster, ok := d.(*redistest.Cluster); ok {
					cluster.Settle(t)
				}
			})
			assert.OK(t, err)
			assert.Equal(t, fmt.Sprint("keys found, wrapped: ", wrap), found, scannedKeys)
		}
	})
}

func TestScanIsWholeOrFailsAcrossASentinelFailover(t *testing.T) {
	t.Parallel()
	for _, client := range []string{"plain", "wrapped", "cluster"} {
		t.Run(client, func(t *testing.T) {
			t.Parallel()
			d := redistest.StartSentinel(t, redistest.SentinelConfig{})
			opts := d.Options()
			opts.IsClusterMode = client == "cluster"
			found, err := scanAcross(t, d, opts, client == "wrapped", func() {
				old := d.Master(t)
				d.Nodes()[1].CatchUp(t, old)
				d.Failover(t, old)
				old.Kill()
			})
			wantWholeOrUnavailable(t, found, err)
		})
	}
}

func TestScanFailsIfAShardChangesMasters(t *testing.T) {
	t.Parallel()
	d := redistest.StartCluster(t, redistest.ClusterConfig{})
	_, err := scanAcross(t, d, d.Options(), false, func() {
		slot, masters := d.SlotOf(t, "{000}"), d.Masters(t)
		from, to := d.MasterOfSlot(t, slot), masters[0]
		if from == to {
			to = masters[1]
		}
		d.MoveSlots(t, from, to, slot)
		d.Settle(t)
	})
	if !errors.Is(err, registry.ErrUnavailable) || !strings.Contains(err.Error(), "changed the masters") {
		t.Errorf("the walk gave %v", err)
	}
}

func TestScanNeedsOnlyTheMinimalACLAndLeavesItsCallerAPoolOfOne(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		onMasters(t, d, acl.SetUser("app", "pw", acl.MinimalRule("rollcall"))...)
		opts := d.Options()
		opts.Username, opts.Password, opts.PoolSize, opts.PipelinePoolSize = "app", "pw", 1, -1
		l := fillForScan(t, d, redistest.NewClient(t, opts), testenv.Patience)
		masters, err := l.Masters(t.Context())
		assert.OK(t, err)
		total := 0
		for _, m := range masters {
			for _, err := range l.Scan(t.Context(), scannedPattern, 50, m) {
				assert.OK(t, errors.Join(err, m.Client.Ping(t.Context()).Err()))
			}
			n, err := countDistinct(l.Scan(t.Context(), scannedPattern, 50, m))
			assert.OK(t, err)
			total += n
		}
		assert.Equal(t, "keys found", total, scannedKeys)
	})
}

func TestScanEndsWhenRedisHangsOrItsCallerLeaves(t *testing.T) {
	alone(t, func() {
		server := redistest.Start(t)
		l := fillForScan(t, server, server.NewClient(t), 2*time.Second)
		for range l.Scan(t.Context(), scannedPattern, 1) {
			break
		}
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		assert.Is(t, "a cancelled walk", assert.ErrorOf(countDistinct(l.Scan(ctx, scannedPattern, 50))), context.Canceled)
		server.Pause(t)
		assert.Is(t, "a walk of a frozen server", assert.ErrorOf(countDistinct(l.Scan(t.Context(), scannedPattern, 50))), registry.ErrUnavailable)
		server.Resume(t)
		awaitNoGoroutines(t, "after the walks")
	})
}
