//go:build unix

package faults

import (
	"context"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestBlackHoleUnderLoad(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		proxy := redistest.StartProxy(t, d)
		l := startLoad(t, d, terms{outage: true, client: func() redis.UniversalClient { return proxy.NewClient(t) }})
		repeat(t, func() {
			proxy.Blackhole()
			for range 2 {
				_, err := l.instances[0].Conversations.List(t.Context(), "alice")
				assert.Is(t, "List", err, registry.ErrUnavailable)
			}
			proxy.Heal()
			l.resumed()
		})
		l.finish()
	})
}

// talking counts the goroutines that are at work for a call to Redis, or inside one.
func talking() (n int, stacks string) {
	buffer := make([]byte, 16<<20)
	for stack := range strings.SplitSeq(string(buffer[:runtime.Stack(buffer, true)]), "\n\n") {
		if strings.Contains(stack, "rollcall/internal/link.") || strings.Contains(stack, "rollcall/internal/watch.") ||
			strings.Contains(stack, "rollcall/expiry.") {
			n, stacks = n+1, stacks+stack+"\n\n"
		}
	}
	return n, stacks
}

func awaitNoGoroutines(t *testing.T, when string) {
	t.Helper()
	for end := time.Now().Add(testenv.Patience); ; time.Sleep(100 * time.Millisecond) {
		n, stacks := talking()
		if n == 0 {
			return
		}
		if time.Now().After(end) {
			t.Errorf("%d goroutines are left %s:\n%.3000s", n, when, stacks)
			return
		}
	}
}

func TestBlackHoleGivesErrUnavailableInTimeAndHeals(t *testing.T) {
	t.Parallel()
	starts := map[string]func(*testing.T, ...string) redistest.Deployment{
		"single": topologies["single"], "cluster": topologies["cluster"],
		"sentinel": func(t *testing.T, _ ...string) redistest.Deployment {
			return redistest.StartSentinel(t, redistest.SentinelConfig{DownAfter: time.Minute})
		},
	}
	for topology, start := range starts {
		for name, readTimeout := range map[string]time.Duration{"default": 0, "no-read-timeout": -1} {
			t.Run(topology+"-"+name, func(t *testing.T) {
				alone(t, func() { testBlackHole(t, start(t), readTimeout) })
			})
		}
	}
}

func testBlackHole(t *testing.T, d redistest.Deployment, readTimeout time.Duration) {
	const (
		opTimeout = time.Second
		// Late enough for a busy machine, and sooner than the client's own 5 s.
		late    = 4 * time.Second
		callers = 100
	)
	proxy := redistest.StartProxy(t, d)
	opts := proxy.Options()
	opts.ReadTimeout, opts.WriteTimeout = readTimeout, readTimeout
	var log testenv.Log
	reg := open(t, redistest.NewClient(t, opts), registry.Config{OpTimeout: opTimeout, Logger: log.Logger()})
	// go-redis looks for these clients' masters with no deadline, and may never return.
	_, single := d.(*redistest.Server)
	canHang := !single && readTimeout < 0
	assert.Equal(t, "a warning names ReadTimeout", log.Contains("ReadTimeout"), canHang)
	other := open(t, d.NewClient(t), registry.Config{})
	var logouts inbox
	stop := listen(t, expiry.Listener{Registry: reg, Logout: logouts.logout, Lease: 2 * time.Second, EnableNotifications: true})
	s, watched := login(t, other, "alice"), login(t, other, "bob")
	testenv.Eventually(t, "a first read", func() (ok bool) {
		c, err := reg.Conversations.Get(t.Context(), s.token)
		if err == nil {
			s.Conversation = c
		}
		return err == nil
	})
	watch, cancel := reg.Conversations.Watch(t.Context(), watched.Conversation)
	defer cancel()
	for _, master := range d.Masters(t) {
		testenv.Eventually(t, "the listener to subscribe", func() bool { return subscribers(t, master, alarmChannel(reg, "alice")) > 0 })
	}

	proxy.Blackhole()
	assert.OK(t, other.Conversations.End(t.Context(), watched.ID))
	calls := map[string]func(context.Context) error{
		"Get":     func(ctx context.Context) error { return assert.ErrorOf(reg.Conversations.Get(ctx, s.token)) },
		"Lookup":  func(ctx context.Context) error { return assert.ErrorOf(reg.Conversations.Lookup(ctx, "key")) },
		"List":    func(ctx context.Context) error { return assert.ErrorOf(reg.Conversations.List(ctx, "alice")) },
		"Create":  func(ctx context.Context) error { return errorOf2(reg.Conversations.Create(ctx, person(newUser()))) },
		"Set":     func(ctx context.Context) error { return note.Set(ctx, s.Conversation, "lost") },
		"Rotate":  func(ctx context.Context) error { return assert.ErrorOf(reg.Conversations.Rotate(ctx, s.token, 0)) },
		"End":     func(ctx context.Context) error { return reg.Conversations.End(ctx, s.ID) },
		"EndUser": func(ctx context.Context) error { return assert.ErrorOf(reg.Conversations.EndUser(ctx, "carol")) },
		"EndAll":  func(ctx context.Context) error { return assert.ErrorOf(reg.Conversations.EndAll(ctx)) },
	}
	var wg sync.WaitGroup
	for name, call := range calls {
		wg.Go(func() {
			start := time.Now()
			assert.Is(t, name, call(t.Context()), registry.ErrUnavailable)
			if took := time.Since(start); took > late {
				t.Errorf("%s took %v, with an OpTimeout of %v", name, took, opTimeout)
			}
		})
	}
	wg.Wait()

	// Each of these calls is abandoned. Were it to leave a goroutine, there
	// would be thousands beside the listener's 256.
	for range callers {
		wg.Go(func() {
			for range 20 {
				ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
				assert.Is(t, "Get with a deadline", calls["Get"](ctx), registry.ErrUnavailable)
				cancel()
			}
		})
	}
	wg.Wait()
	if n, stacks := talking(); n > 600 {
		t.Errorf("%d goroutines have piled up:\n%.3000s", n, stacks[len(stacks)/2:])
	}
	if watch.Err() != nil {
		t.Errorf("the watch ended before its deadline, knowing nothing: %v", context.Cause(watch))
	}

	if canHang {
		return // docs/guarantees.md promises such a client no recovery
	}

	// The old connections stay silent for ever.
	proxy.Heal()
	testenv.Eventually(t, "reads to recover", func() bool { return calls["Get"](t.Context()) == nil })
	testenv.Eventually(t, "writes to recover", func() bool { return calls["Set"](t.Context()) == nil })
	awaitEnd(t, watch, registry.ReasonLogout)
	logouts.await(t, watched.ID)
	testenv.Eventually(t, "walks over all masters to recover", func() bool { return calls["EndAll"](t.Context()) == nil })
	stop()
	awaitNoGoroutines(t, "after the listener and the watch have ended")
}

// Only the subscription is silent: reads work, so nothing else shows the fault.
func TestBlackHoledSubscriptionIsReplaced(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		proxy := redistest.StartProxy(t, d)
		opts := proxy.Options()
		opts.ReadTimeout = time.Hour
		reg := open(t, redistest.NewClient(t, opts), registry.Config{OpTimeout: 2 * time.Second})
		other := open(t, d.NewClient(t), registry.Config{})
		// With an idle timeout of 30 minutes, a watch that trusts its subscription reads once a minute.
		s := login(t, other, "alice")
		watch, cancel := reg.Conversations.Watch(t.Context(), s.Conversation)
		defer cancel()
		awaitWatching(t, reg, d.Masters(t)[0])
		alarms := startAlarmProbe(t, proxy)
		link.Sleep(t.Context(), time.Second) // past the watch's reads at the start

		proxy.BlackholeSubscriptions()
		assert.OK(t, other.Conversations.End(t.Context(), s.ID))
		awaitEnd(t, watch, registry.ReasonLogout)
		alarms.ringOn(d.Masters(t)...)
	})
}

func TestWatchEndsAtItsDeadlineInABlackHole(t *testing.T) {
	t.Parallel()
	proxy := redistest.StartProxy(t, redistest.Start(t))
	opts := proxy.Options()
	opts.ReadTimeout = -1
	reg := open(t, redistest.NewClient(t, opts), registry.Config{OpTimeout: time.Hour})
	s := login(t, reg, "alice", registry.WithTimeouts(0, time.Second))
	proxy.Blackhole()
	watch, cancel := reg.Conversations.Watch(t.Context(), s.Conversation)
	defer cancel()
	testenv.Eventually(t, "the watch to end", func() bool { return watch.Err() != nil })
	assert.Is(t, "the cause", context.Cause(watch), registry.ErrUnavailable)
}
