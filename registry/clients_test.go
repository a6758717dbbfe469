package registry_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// wrapper is an app's own client type, such as one that adds tracing.
type wrapper struct{ redis.UniversalClient }

// onRealRedis runs a test on a server and on a Cluster.
func onRealRedis(t *testing.T, test func(*testing.T, redistest.Deployment)) {
	t.Run("server", func(t *testing.T) { test(t, redistest.Start(t)) })
	t.Run("cluster", func(t *testing.T) { test(t, redistest.StartCluster(t, redistest.ClusterConfig{})) })
}

func newRegistry(t *testing.T, client redis.UniversalClient, cfg registry.Config) *registry.Registry {
	t.Helper()
	cfg.OpTimeout, cfg.Logger = testenv.Patience, slog.New(slog.DiscardHandler)
	reg, err := registry.New(client, cfg)
	must(t, err)
	return reg
}

// logouts runs a listener until it has had n events, and returns them.
func logouts(t fataler, reg *registry.Registry, n int) map[registry.ID]registry.Ended {
	t.Helper()
	return groupLogouts(t, reg, "", n)
}

func groupLogouts(t fataler, reg *registry.Registry, group string, n int) map[registry.ID]registry.Ended {
	t.Helper()
	ctx, stop := context.WithTimeout(context.Background(), testenv.Patience)
	defer stop()
	events := map[registry.ID]registry.Ended{}
	listener := expiry.Listener{Registry: reg, Group: group, Concurrency: 1, Logout: func(_ context.Context, e registry.Ended) error {
		if events[e.ID] = e; len(events) >= n {
			stop()
		}
		return nil
	}}
	must(t, listener.Run(ctx))
	if len(events) != n {
		t.Fatal("got ", len(events), " logouts, want ", n)
	}
	return events
}

func TestAWrappedClientWorksOrSaysWhatItCannotDo(t *testing.T) {
	onRealRedis(t, func(t *testing.T, d redistest.Deployment) {
		reg, ctx := newRegistry(t, wrapper{d.NewClient(t)}, registry.Config{}), t.Context()
		const users = 10
		for i := range users {
			who := identity.Identity{UserID: fmt.Sprint("user", i)}
			token, c, err := reg.Conversations.Create(ctx, who, registry.WithKey(who.UserID))
			must(t, err, errOf(counter.Update(ctx, c, increment)), errOf(reg.Conversations.Get(ctx, token)))
			watch, cancel := reg.Conversations.Watch(ctx, c)
			defer cancel()
			must(t, errOf(reg.Conversations.Unregister(ctx, who.UserID)))
			testenv.Eventually(t, "the watch to end", func() bool { return errors.Is(context.Cause(watch), registry.ErrNotFound) })
		}
		for _, e := range logouts(t, reg, users) {
			if n, _, err := counter.Get(e.Conversation); n != 1 || e.Reason != registry.ReasonLogout {
				t.Errorf("%s: counter = %d, %v; reason %q", e.Identity.UserID, n, err, e.Reason)
			}
		}

		_, err := reg.Conversations.EndAll(ctx)
		if len(d.Masters(t)) > 1 {
			mentions(t, err, "pass the *redis.ClusterClient") // rather than walk one master of three
		} else {
			must(t, err)
		}
	})
}

func TestAPlainClientOnAClusterNodeIsToldSo(t *testing.T) {
	node := redistest.StartCluster(t, redistest.ClusterConfig{}).Masters(t)[0]
	reg := newRegistry(t, node.NewClient(t), registry.Config{})
	var err error
	for i := 0; err == nil && i < 100; i++ {
		_, _, err = reg.Conversations.Create(t.Context(), identity.Identity{UserID: fmt.Sprint("user", i)})
	}
	mentions(t, err, "needs a ClusterClient")
}
