package registrytest_test

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func login(t *testing.T, reg *registry.Registry) (registry.Token, *registry.Conversation) {
	t.Helper()
	token, c, err := reg.Conversations.Create(t.Context(), identity.Identity{UserID: "alice"})
	if err != nil {
		t.Fatal(err)
	}
	return token, c
}

func TestTheClockMovesOnlyWhenToldAndForEveryInstance(t *testing.T) {
	reg, server := registrytest.New(t, registry.Config{IdleTimeout: 2 * time.Millisecond})
	other := server.NewRegistry(t, registry.Config{})
	token, c := login(t, reg)
	if !c.Created.Equal(server.Now()) {
		t.Errorf("Created = %v at %v", c.Created, server.Now())
	}
	time.Sleep(5 * time.Millisecond)
	for _, want := range []error{nil, nil, registry.ErrNotFound} {
		if _, err := other.Conversations.Peek(t.Context(), token); !errors.Is(err, want) {
			t.Errorf("after %v: %v, want %v", server.Now().Sub(c.Created), err, want)
		}
		server.Advance(time.Millisecond)
	}
}

func TestAdvanceWakesListenersAndWatches(t *testing.T) {
	reg, server := registrytest.New(t, registry.Config{Logger: slog.New(slog.DiscardHandler)})
	events, done := make(chan registry.Ended, 10), make(chan error, 1)
	listener := expiry.Listener{Registry: reg, SweepInterval: time.Hour, Logout: func(_ context.Context, e registry.Ended) error {
		events <- e
		return nil
	}}
	go func() { done <- listener.Run(t.Context()) }()
	t.Cleanup(func() { <-done })

	for range 3 { // by the last, both have long been subscribed
		_, c := login(t, reg)
		ctx, cancel := reg.Conversations.Watch(t.Context(), c)
		defer cancel()
		time.Sleep(200 * time.Millisecond)
		server.Advance(30 * time.Minute)
		testenv.Eventually(t, "the logout and the end of the watch", func() bool { return len(events) == 1 && ctx.Err() != nil })
		told, _ := registry.EndReason(context.Cause(ctx))
		if e := <-events; e.ID != c.ID || e.Reason != registry.ReasonIdle || told != registry.ReasonIdle {
			t.Errorf("the event is %+v, and the watch ended with %v", e, context.Cause(ctx))
		}
	}
}

func TestSetUnavailableFailsCallsAndLosesNothing(t *testing.T) {
	reg, server := registrytest.New(t, registry.Config{})
	token, _ := login(t, reg)
	for _, want := range []error{registry.ErrUnavailable, nil} {
		server.SetUnavailable(want != nil)
		if _, err := reg.Conversations.Get(t.Context(), token); !errors.Is(err, want) {
			t.Errorf("error = %v, want %v", err, want)
		}
	}
}

func TestAnAppsCacheHidesNeitherTheClockNorAnOutage(t *testing.T) {
	reg, server := registrytest.New(t, registry.Config{IdleTimeout: time.Hour, CacheBytes: 1 << 20})
	token, _ := login(t, reg)
	get := func(times int, want error) {
		t.Helper()
		for range times {
			if _, err := reg.Conversations.Get(t.Context(), token); !errors.Is(err, want) {
				t.Fatalf("Get gave %v, want %v", err, want)
			}
		}
	}
	get(10, nil)
	server.SetUnavailable(true)
	get(1, registry.ErrUnavailable)
	server.SetUnavailable(false)
	get(10, nil)
	server.Advance(time.Hour)
	get(1, registry.ErrNotFound)
}
