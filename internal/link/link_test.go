package link

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func newLink(t *testing.T, client redis.UniversalClient, timeout time.Duration) *Link {
	t.Helper()
	l, err := New(client, timeout)
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func clientOf(t *testing.T, addr string) redis.UniversalClient {
	return redistest.NewClient(t, &redis.UniversalOptions{Addrs: []string{addr}})
}

func get(ctx context.Context, l *Link, key Key) (string, error) {
	cmd, _, err := Read(ctx, l, key, func() *redis.StringCmd { return redis.NewStringCmd(ctx, "get", key.Name) })
	if err != nil {
		return "", err
	}
	return cmd.Val(), nil
}

var someKey = Key{Name: "{a}:key"}

func TestAClientOnWhichAnEndWouldNotBeFinalIsRefusedWithTheReason(t *testing.T) {
	addrs := []string{miniredis.RunT(t).Addr()}
	closing := func(c redis.UniversalClient) redis.UniversalClient {
		t.Cleanup(func() { _ = c.Close() })
		return c
	}
	for _, tc := range []struct {
		client redis.UniversalClient
		reason string
	}{
		{nil, "nil"},
		{(*redis.Client)(nil), "nil"},
		{(*redis.ClusterClient)(nil), "nil"},
		{closing(redis.NewRing(&redis.RingOptions{Addrs: map[string]string{"a": addrs[0]}})), "Ring"},
		{closing(redis.NewClusterClient(&redis.ClusterOptions{Addrs: addrs, ReadOnly: true})), "replica"},
		{closing(redis.NewClusterClient(&redis.ClusterOptions{Addrs: addrs, RouteByLatency: true})), "replica"},
		{closing(redis.NewClusterClient(&redis.ClusterOptions{Addrs: addrs, RouteRandomly: true})), "replica"},
		{closing(redis.NewClient(&redis.Options{Addr: addrs[0], ClientSideCacheConfig: &redis.ClientSideCacheConfig{}})), "caching"},
		{&redis.MultiDBClient{}, "MultiDBClient"},
		{&redis.AutoPipeliner{}, "AutoPipeliner"},
	} {
		if _, err := New(tc.client, time.Second); err == nil || !strings.Contains(err.Error(), tc.reason) {
			t.Errorf("%T: error = %v, want one that mentions %q", tc.client, err, tc.reason)
		}
	}
}

func TestAReplicaIsNotReadFrom(t *testing.T) {
	replica := redistest.Start(t).StartReplica(t)
	l := newLink(t, replica.NewClient(t), 2*time.Second)
	testenv.Eventually(t, "a read to name the cause", func() bool { // which a mere timeout does not
		_, err := get(t.Context(), l, someKey)
		if !errors.Is(err, ErrUnavailable) {
			t.Fatalf("error = %v", err)
		}
		return strings.Contains(err.Error(), "points at a replica")
	})
}

func TestAReadComesWithRedissClockNotTheApps(t *testing.T) {
	m := miniredis.RunT(t)
	m.SetTime(time.UnixMilli(1_234_567_890_123))
	type wrapper struct{ redis.UniversalClient }
	for _, client := range []redis.UniversalClient{clientOf(t, m.Addr()), wrapper{clientOf(t, m.Addr())}} {
		_, now, err := Read(t.Context(), newLink(t, client, testenv.Patience), someKey, func() *redis.StringCmd {
			return redis.NewStringCmd(t.Context(), "get", someKey.Name)
		})
		if err != nil || now != 1_234_567_890_123 {
			t.Errorf("%T: now = %d, %v", client, now, err)
		}
	}
}

// healer ends a server's fault once a pipeline has met it.
type healer struct {
	*gate
	m *miniredis.Miniredis
}

func (h healer) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		if cmds[0].Name() == "time" {
			defer h.m.SetError("")
		}
		return next(ctx, cmds)
	}
}

func TestOnlyAPassingFaultIsWaitedOut(t *testing.T) {
	m := miniredis.RunT(t)
	client := clientOf(t, m.Addr())
	client.AddHook(healer{m: m})
	l := newLink(t, client, testenv.Patience)
	if err := l.Write(t.Context(), someKey, "set", someKey.Name, "v"); err != nil {
		t.Fatal(err)
	}
	for fault, passing := range map[string]bool{
		"LOADING Redis is loading the dataset in memory":             true,
		"BUSY Redis is busy running a script":                        true,
		"TRYAGAIN Multiple keys request during rehashing of slot":    true,
		"OOM command not allowed when used memory > 'maxmemory'":     false,
		"NOPERM this user has no permissions to run the get command": false,
	} {
		m.SetError(fault)
		tries := 0
		_, _, err := Read(t.Context(), l, someKey, func() *redis.StringCmd {
			tries++
			return redis.NewStringCmd(t.Context(), "get", someKey.Name)
		})
		if passing && err != nil || !passing && (!errors.Is(err, ErrUnavailable) || !strings.Contains(err.Error(), fault)) {
			t.Errorf("%s: error = %v after %d tries", fault, err, tries)
		}
	}
}

func TestAPausedMasterDoesNotHoldUpReadsFromTheOthers(t *testing.T) {
	cluster := redistest.StartCluster(t, redistest.ClusterConfig{NodeTimeout: time.Hour})
	opts := cluster.Options()
	opts.ReadTimeout, opts.PoolSize = time.Hour, smallPool
	l := newLink(t, redistest.NewClient(t, opts), time.Hour)
	keys := map[*redistest.Server]Key{}
	for shard := uint8(0); len(keys) < 3; shard++ {
		key := Key{shard, fmt.Sprintf("{%d}:key", shard)}
		keys[cluster.MasterOfSlot(t, cluster.SlotOf(t, key.Name))] = key
		if err := l.Write(t.Context(), key, "set", key.Name, key.Name); err != nil {
			t.Fatal(err)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	read := func(key Key) error {
		v, err := get(ctx, l, key)
		if err == nil && v != key.Name {
			return fmt.Errorf("%s holds %q", key.Name, v)
		}
		return err
	}

	slow := cluster.Masters(t)[0]
	slow.Pause(t)
	const held = 20
	results := make(chan error, held)
	for i := range held {
		go func() { results <- read(keys[slow]) }()
		awaitCalls(t, &l.routes[keys[slow].Shard].Load().reads[0], i+1)
	}
	for master, key := range keys {
		if master != slow {
			if err := read(key); err != nil {
				t.Fatal(err)
			}
		}
	}
	if len(results) > 0 {
		t.Fatalf("the paused master answered: %v", <-results)
	}
	slow.Resume(t)
	for range held {
		if err := <-results; err != nil {
			t.Error(err)
		}
	}
}

func TestAMissingScriptLeavesTheRoutesAsTheyAre(t *testing.T) {
	l, other := newLink(t, clientOf(t, miniredis.RunT(t).Addr()), testenv.Patience), Key{Shard: 1, Name: "{b}:key"}
	if _, err := get(t.Context(), l, other); err != nil {
		t.Fatal(err)
	}
	if reply, err := l.Run(t.Context(), &Call{Script: NewScript(`return 'ok'`), Keys: []string{someKey.Name}}); reply != "ok" {
		t.Fatalf("the script gave %q, %v", reply, err)
	}
	if l.routed(t.Context(), other) == nil {
		t.Error("another shard has to find its master again")
	}
}

func errorOf(_ string, err error) error { return err }

func TestAMasterFoundToBeDemotedIsReadFromInNoShard(t *testing.T) {
	server := redistest.Start(t)
	l, other := newLink(t, server.NewClient(t), 2*time.Second), Key{Shard: 1, Name: "{b}:key"}
	testenv.Eventually(t, "a read in each shard", func() bool {
		return errors.Join(errorOf(get(t.Context(), l, someKey)), errorOf(get(t.Context(), l, other))) == nil
	})
	host, port, _ := strings.Cut(redistest.Start(t).Addr(), ":")
	if err := server.Admin().Do(t.Context(), "replicaof", host, port).Err(); err != nil {
		t.Fatal(err)
	}
	if err := l.Write(t.Context(), someKey, "set", someKey.Name, "v"); !errors.Is(err, ErrUnavailable) {
		t.Fatalf("the write gave %v", err)
	}
	if _, err := get(t.Context(), l, other); !errors.Is(err, ErrUnavailable) {
		t.Errorf("the read gave %v", err)
	}
}
