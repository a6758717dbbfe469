package expiry_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

var alice = identity.Identity{UserID: "alice"}

func succeed(context.Context, registry.Ended) error { return nil }

// run runs a listener until the test ends.
func run(t *testing.T, listener expiry.Listener) {
	done := make(chan error, 1)
	go func() { done <- listener.Run(t.Context()) }()
	t.Cleanup(func() { assert.OK(t, <-done) })
}

// collect returns a Logout that passes on its events.
func collect() (func(context.Context, registry.Ended) error, chan registry.Ended) {
	events := make(chan registry.Ended, 100)
	return func(_ context.Context, e registry.Ended) error {
		events <- e
		return nil
	}, events
}

func TestABadListenerNamesItsField(t *testing.T) {
	reg, _ := registrytest.New(t, registry.Config{})
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for field, listeners := range map[string][]expiry.Listener{
		"Registry":        {{Logout: succeed}, {Registry: &registry.Registry{}, Logout: succeed}},
		"Logout":          {{Registry: reg}},
		"Lease":           {{Registry: reg, Logout: succeed, Lease: 30}, {Registry: reg, Logout: succeed, Lease: -time.Second}},
		"Timeout":         {{Registry: reg, Logout: succeed, Timeout: 30}, {Registry: reg, Logout: succeed, Timeout: -time.Second}},
		"ShutdownTimeout": {{Registry: reg, Logout: succeed, ShutdownTimeout: 30}},
		"Concurrency":     {{Registry: reg, Logout: succeed, Concurrency: -1}},
		"SweepInterval":   {{Registry: reg, Logout: succeed, SweepInterval: 1<<63 - 1}},
	} {
		for _, listener := range listeners {
			if err := listener.Run(ctx); err == nil || !strings.Contains(err.Error(), "Listener."+field) {
				t.Errorf("error = %v, want one that names %s", err, field)
			}
		}
	}
}

func TestAListenerRidesOutAnOutageAndSaysSo(t *testing.T) {
	var log testenv.Log
	reg, server := registrytest.New(t, registry.Config{Logger: log.Logger()})
	_, _, err := reg.Conversations.Create(t.Context(), alice)
	assert.OK(t, err)
	server.Advance(time.Hour)
	server.SetUnavailable(true)
	logout, events := collect()
	run(t, expiry.Listener{Registry: reg, Logout: logout})
	testenv.Eventually(t, "a warning", func() bool { return log.Contains("keeps trying") })

	server.SetUnavailable(false)
	testenv.Eventually(t, "the logout", func() bool { return len(events) == 1 })
	if n := log.Count("keeps trying"); n > 4 { // one in ten seconds
		t.Errorf("the outage was logged %d times", n)
	}
}

func TestAPanicInTheEndHookDoesNotCostTheLogout(t *testing.T) {
	var log testenv.Log
	reg, server := registrytest.New(t, registry.Config{
		Logger: log.Logger(),
		OnEnd:  func(context.Context, registry.Notice) { panic("a bug in the hook") },
	})
	_, _, err := reg.Conversations.Create(t.Context(), alice)
	assert.OK(t, err)
	server.Advance(time.Hour)
	logout, events := collect()
	run(t, expiry.Listener{Registry: reg, Logout: logout})
	testenv.Eventually(t, "the logout and a log line", func() bool { return len(events) == 1 && log.Contains("a bug in the hook") })
}
