package expiry_test

import (
	"context"
	"errors"
	"log/slog"
	"testing"

	"go.uber.org/goleak"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// The client stays open, as an app's would: a Registry has nothing to close.
func TestNoGoroutineOutlivesTheCallsWatchesAndListenersThatStartedIt(t *testing.T) {
	for name, start := range map[string]func(*testing.T) redistest.Deployment{
		"server":  func(t *testing.T) redistest.Deployment { return redistest.Start(t) },
		"cluster": func(t *testing.T) redistest.Deployment { return redistest.StartCluster(t, redistest.ClusterConfig{}) },
	} {
		t.Run(name, func(t *testing.T) {
			d := start(t)
			client := d.NewClient(t)
			for _, key := range []string{"a", "b", "c"} { // one on each master, so that the client has started its own
				assert.OK(t, client.Del(t.Context(), key).Err())
			}
			before := goleak.IgnoreCurrent()

			reg, err := registry.New(client, registry.Config{OpTimeout: testenv.Patience, Logger: slog.New(slog.DiscardHandler)})
			assert.OK(t, err)
			ctx, stop := context.WithTimeout(t.Context(), testenv.Patience)
			defer stop()
			_, stays, err := reg.Conversations.Create(ctx, alice)
			assert.OK(t, err)
			_, ends, err := reg.Conversations.Create(ctx, alice)
			assert.OK(t, err)
			_, cancel := reg.Conversations.Watch(t.Context(), stays)
			_, neverCalled := reg.Conversations.Watch(t.Context(), ends)
			defer neverCalled()
			for _, err := range reg.Conversations.All(ctx) {
				assert.OK(t, err)
				break
			}
			assert.OK(t, reg.Conversations.End(ctx, ends.ID))
			listener := expiry.Listener{Registry: reg, Logout: func(_ context.Context, e registry.Ended) error {
				if e.Attempt == 1 {
					return errors.New("try again")
				}
				stop()
				return nil
			}}
			assert.OK(t, listener.Run(ctx))
			if !errors.Is(ctx.Err(), context.Canceled) {
				t.Fatal("the logout did not come")
			}
			cancel()

			defer func() {
				if t.Failed() {
					t.Log(goleak.Find(before))
				}
			}()
			testenv.Eventually(t, "the goroutines to end", func() bool { return goleak.Find(before) == nil })
			for _, m := range d.Masters(t) {
				testenv.Eventually(t, "the subscriptions to end", func() bool {
					return len(m.Admin().PubSubChannels(t.Context(), "*").Val()) == 0
				})
			}
		})
	}
}
