package redistest_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

func wantValue(t *testing.T, client redis.Cmdable, key, want string) {
	t.Helper()
	if got, err := client.Get(t.Context(), key).Result(); got != want || err != nil {
		t.Fatalf("GET %s = %q, %v; want %q", key, got, err, want)
	}
}

// impatient returns a client that soon gives up on a silent server.
func impatient(t *testing.T, d redistest.Deployment) redis.UniversalClient {
	opts := d.Options()
	opts.ContextTimeoutEnabled, opts.MaxRetries = true, -1
	return redistest.NewClient(t, opts)
}

func wantSilence(t *testing.T, client redis.UniversalClient) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	err := client.Ping(ctx).Err()
	if err == nil || !strings.Contains(err.Error(), "timeout") && !strings.Contains(err.Error(), "deadline") {
		t.Fatalf("PING = %v; want a timeout", err)
	}
}

func TestServerKeepsItsDataOverARestart(t *testing.T) {
	t.Parallel()
	s := redistest.Start(t, "--appendonly", "yes", "--appendfsync", "always", "--requirepass", "p@ss word")
	client := s.NewClient(t)
	assert.OK(t, client.Set(t.Context(), "k", "v", 0).Err())
	before := s.Info("run_id")
	s.Restart(t)
	if after := s.Info("run_id"); after == before || after == "" {
		t.Fatalf("run_id went from %q to %q", before, after)
	}
	wantValue(t, client, "k", "v")
	if flags := client.ConfigGet(t.Context(), "notify-keyspace-events").Val()["notify-keyspace-events"]; flags != "" {
		t.Errorf("notifications are %q, want them off", flags)
	}
}

func TestPausedServerIsSilentUntilResumed(t *testing.T) {
	t.Parallel()
	s := redistest.Start(t)
	client := impatient(t, s)
	s.Pause(t)
	wantSilence(t, client)
	s.Resume(t)
	assert.OK(t, client.Ping(t.Context()).Err())
}

func TestReplicaFollowsItsMaster(t *testing.T) {
	t.Parallel()
	master := redistest.Start(t, "--requirepass", "secret")
	replica := master.StartReplica(t)
	assert.OK(t, master.Admin().Set(t.Context(), "k", "v", 0).Err())
	replica.CatchUp(t, master)
	wantValue(t, replica.Admin(), "k", "v")
}

func TestTLSServerSpeaksOnlyTLS(t *testing.T) {
	t.Parallel()
	s := redistest.StartTLS(t)
	assert.OK(t, s.NewClient(t).Ping(t.Context()).Err())
	plain := redistest.NewClient(t, &redis.UniversalOptions{Addrs: []string{s.Addr()}, MaxRetries: -1})
	if plain.Ping(t.Context()).Err() == nil {
		t.Error("PING without TLS succeeded")
	}
}

func TestSentinelFailsOver(t *testing.T) {
	t.Parallel()
	for name, sentinels := range map[string]int{"asked": 1, "killed": 3} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := redistest.StartSentinel(t, redistest.SentinelConfig{Sentinels: sentinels})
			client, old, replica := s.NewClient(t), s.Master(t), s.Nodes()[1]
			assert.OK(t, client.Set(t.Context(), "k", "v", 0).Err())
			replica.CatchUp(t, old)
			if name == "killed" {
				old.Kill()
			}
			if heir := s.Failover(t, old); heir != replica {
				t.Fatalf("master is %s, want %s", heir.Addr(), replica.Addr())
			}
			assert.OK(t, s.NewClient(t).Append(t.Context(), "k", "2").Err())
			wantValue(t, replica.Admin(), "k", "v2")
		})
	}
}
