package watch_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestAWatchOnAnOldSnapshotKnowsThatItsDeadlineHasPassed(t *testing.T) {
	const idle = 2 * time.Second
	reg, server := registrytest.New(t, registry.Config{IdleTimeout: idle})
	_, c, err := reg.Conversations.Create(t.Context(), identity.Identity{UserID: "alice"})
	if err != nil {
		t.Fatal(err)
	}
	time.Sleep(idle) // the snapshot ages by the app's clock
	server.Advance(48 * time.Hour)

	ctx, cancel := reg.Conversations.Watch(t.Context(), c)
	defer cancel()
	testenv.Eventually(t, "the watch to end", func() bool { return ctx.Err() != nil })
	if reason, _ := registry.EndReason(context.Cause(ctx)); reason != registry.ReasonIdle {
		t.Errorf("cause = %v, want the reason idle", context.Cause(ctx))
	}
}

func TestAWatchOnWhatNoRegistryReturnedEndsAtOnce(t *testing.T) {
	reg, _ := registrytest.New(t, registry.Config{})
	for _, c := range []*registry.Conversation{nil, {ID: "made up"}} {
		ctx, cancel := reg.Conversations.Watch(t.Context(), c)
		if cause := context.Cause(ctx); cause == nil || errors.Is(cause, context.Canceled) {
			t.Errorf("cause = %v", cause)
		}
		cancel()
	}
}
