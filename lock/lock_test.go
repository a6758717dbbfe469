package lock_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rollcall/rollcall/lock"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestOneRequestAtATimeOnAllInstances(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T) redistest.Deployment{
		"single":  func(t *testing.T) redistest.Deployment { return redistest.Start(t) },
		"cluster": func(t *testing.T) redistest.Deployment { return redistest.StartCluster(t, redistest.ClusterConfig{}) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := start(t)
			var instances []*registry.Registry
			for range 4 {
				instances = append(instances, instance(d.NewClient(t)))
			}
			t.Run("a refresh token is spent once", func(t *testing.T) { spendOnce(t, instances) })
			t.Run("no increment is lost", func(t *testing.T) { increment(t, instances) })
		})
	}
}

func eightRequests(instances []*registry.Registry, request func(*registry.Registry)) {
	var wg sync.WaitGroup
	for i := range 8 {
		wg.Go(func() { request(instances[i%len(instances)]) })
	}
	wg.Wait()
}

func spendOnce(t *testing.T, instances []*registry.Registry) {
	for range 10 {
		c := logIn(t, instances[0], registry.WithAttributes(grant.To(Grant{Refresh: "first"})))
		var spent atomic.Int32
		eightRequests(instances, func(reg *registry.Registry) {
			got, err := accessToken(t.Context(), reg, c, func(context.Context, string) (Grant, error) {
				return Grant{fmt.Sprint("access-", spent.Add(1)), "second", time.Now().Add(time.Hour)}, nil
			})
			if got != "access-1" || err != nil {
				t.Errorf("got %q, %v", got, err)
			}
		})
		wantOnly(t, instances[0], c, "grant")
	}
}

func increment(t *testing.T, instances []*registry.Registry) {
	const counter = registry.Attr[int]("counter")
	c := logIn(t, instances[0])
	eightRequests(instances, func(reg *registry.Registry) {
		for range 5 {
			if err := lock.Do(testenv.Context(t), reg, c, "count", long, func(ctx context.Context, fresh *registry.Conversation) error {
				n, _, _ := counter.Get(fresh)
				return counter.Set(ctx, fresh, n+1)
			}); err != nil {
				t.Error(err)
			}
		}
	})
	if n, _, _ := counter.Get(assert.Must(instances[0].Conversations.PeekID(t.Context(), c.ID))); n != 40 {
		t.Errorf("counted to %d, want 40", n)
	}
	wantOnly(t, instances[0], c, "counter")
}

func TestAHolderThatOutstaysItsLease(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	reg, other := instance(server.NewClient(t)), instance(server.NewClient(t))
	c := logIn(t, reg)
	var leased context.Context
	var releaseLate func()
	testenv.Eventually(t, "a grant within a short lease", func() bool {
		var err error
		leased, releaseLate, err = holder(t, reg, c, "x", 300*time.Millisecond)
		return err == nil
	})
	until, _ := leased.Deadline()
	dead := attributes(t, reg, c)

	release := hold(t, other, c, "x")
	if time.Now().Before(until) {
		t.Error("the successor began before the holder's context ended")
	}
	successor := attributes(t, reg, c)
	if len(successor) != 1 || slices.Equal(successor, dead) {
		t.Errorf("the claims were %q, and are %q", dead, successor)
	}
	releaseLate()
	wantOnly(t, reg, c, successor...)
	release()
	wantOnly(t, reg, c)
}

func TestRedissClockEndsTheLease(t *testing.T) {
	reg, server := registrytest.New(t, patient)
	c := logIn(t, reg)
	leased, _, err := holder(t, reg, c, "x", 20*time.Second)
	assert.Check(err)
	if until, _ := leased.Deadline(); time.Until(until) > 18*time.Second {
		t.Errorf("the context lasts for %v of a lease of 20s", time.Until(until))
	}
	_, _, err = holder(t, reg, c, "never taken again", 20*time.Second)
	assert.Check(err)

	server.Advance(20*time.Second - time.Millisecond)
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if err := lock.Do(ctx, reg, c, "x", long, never(t)); !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, registry.ErrUnavailable) {
		t.Errorf("within the lease: %v", err)
	}
	server.Advance(time.Millisecond)
	assert.Check(lock.Do(testenv.Context(t), reg, c, "x", long, nothing))
	wantOnly(t, reg, c)
}

func TestLocksOfOtherNamesAndConversationsAreFree(t *testing.T) {
	reg, _ := registrytest.New(t, patient)
	c := logIn(t, reg)
	for _, name := range []string{"a b", "a", "b", "a b ", "\xff\x00", strings.Repeat("n", 256)} {
		hold(t, reg, c, name)
	}
	_, visitor, err := reg.Conversations.CreateAnonymous(t.Context())
	assert.Check(err)
	hold(t, reg, visitor, "a")
	if got := attributes(t, reg, c); len(got) != 6 {
		t.Errorf("the claims are %q", got)
	}
}

func TestTheLockIsReleasedHoweverTheFunctionEnds(t *testing.T) {
	t.Parallel()
	reg := instance(redistest.Start(t).NewClient(t))
	c, failure := logIn(t, reg), errors.New("the provider is down")
	if err := lock.Do(t.Context(), reg, c, "x", long, func(context.Context, *registry.Conversation) error { return failure }); !errors.Is(err, failure) {
		t.Errorf("got %v", err)
	}
	wantOnly(t, reg, c)

	ctx, hangUp := context.WithCancel(t.Context())
	if err := lock.Do(ctx, reg, c, "x", long, func(ctx context.Context, _ *registry.Conversation) error {
		hangUp()
		return ctx.Err()
	}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	wantOnly(t, reg, c)

	defer func() {
		if p := recover(); p != "boom" {
			t.Errorf("recovered %v", p)
		}
		wantOnly(t, reg, c)
	}()
	_ = lock.Do(t.Context(), reg, c, "x", long, func(context.Context, *registry.Conversation) error { panic("boom") })
}

func TestTroubleWhileTheClaimIsUnderWay(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.StartProxy(t, server)
	reg := instance(proxy.NewClient(t))
	c, write := logIn(t, reg), redistest.Command("eval", "evalsha")

	dropped := proxy.DropReply(write, func() {})
	assert.Check(lock.Do(testenv.Context(t), reg, c, "reply lost", long, nothing))
	<-dropped
	wantOnly(t, reg, c)

	ctx, hangUp := context.WithCancel(t.Context())
	proxy.DropReply(write, hangUp)
	if err := lock.Do(ctx, reg, c, "caller gone", long, never(t)); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	wantOnly(t, reg, c)

	proxy.DropReply(write, func() { time.Sleep(60 * time.Millisecond) })
	if err := lock.Do(testenv.Context(t), reg, c, "Redis slow", 100*time.Millisecond, never(t)); !errors.Is(err, registry.ErrUnavailable) {
		t.Errorf("got %v", err)
	}
	wantOnly(t, reg, c)

	direct := instance(server.NewClient(t))
	proxy.DropReply(write, func() {
		assert.Check(registry.Attr[bool](attributes(t, direct, c)[0]).Delete(t.Context(), assert.Must(direct.Conversations.PeekID(t.Context(), c.ID))))
	})
	assert.Check(lock.Do(testenv.Context(t), reg, c, "claim lost", long, func(context.Context, *registry.Conversation) error {
		if len(attributes(t, direct, c)) != 1 {
			t.Error("the function runs without a claim")
		}
		return nil
	}))
}

func TestACrowdWaitsAsOneAndLearnsOfTheEnd(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.StartProxy(t, server)
	reg, other := instance(proxy.NewClient(t)), instance(server.NewClient(t))
	c := logIn(t, other)
	hold(t, other, c, "x")

	const crowd = 200
	began, results := time.Now(), make(chan error, crowd)
	for range crowd {
		go func() { results <- lock.Do(testenv.Context(t), reg, c, "x", long, never(t)) }()
	}
	awaitWaiters(t, reg, crowd)
	testenv.Eventually(t, "the longest pause", func() bool { return proxy.Count("hgetall") >= 9 })
	reads, writes := proxy.Count("hgetall"), proxy.Count("eval", "evalsha")
	if most := 7 + int(time.Since(began)/(125*time.Millisecond)); reads > most || writes > 0 {
		t.Errorf("waiting took %d reads and %d writes, want at most %d and none", reads, writes, most)
	}

	ctx, hangUp := context.WithCancel(t.Context())
	gone := make(chan error)
	go func() { gone <- lock.Do(ctx, reg, c, "x", long, never(t)) }()
	awaitWaiters(t, reg, crowd+1)
	if hangUp(); !errors.Is(<-gone, context.Canceled) {
		t.Error("the last in the queue could not leave it")
	}

	assert.Check(other.Conversations.End(t.Context(), c.ID))
	for range crowd {
		if err := <-results; !errors.Is(err, registry.ErrNotFound) {
			t.Fatalf("got %v", err)
		}
	}
}

func TestAnOutageFailsAllWaitersAtOnceAndNotTheHolder(t *testing.T) {
	log := new(testenv.Log)
	reg, server := registrytest.New(t, registry.Config{OpTimeout: testenv.Patience, Logger: log.Logger()})
	c := logIn(t, reg)
	release, results := hold(t, reg, c, "x"), make(chan error, 3)
	for range cap(results) {
		go func() { results <- lock.Do(testenv.Context(t), reg, c, "x", long, never(t)) }()
	}
	awaitWaiters(t, reg, cap(results))
	server.SetUnavailable(true)
	first := <-results
	if !errors.Is(first, registry.ErrUnavailable) || <-results != first || <-results != first { //nolint:errorlint // the very same
		t.Errorf("the waiters did not share one failure: %v", first)
	}
	if release(); !log.Contains("could not release") {
		t.Errorf("the log has %q", log)
	}
}

func TestBadInputIsNamed(t *testing.T) {
	reg, _ := registrytest.New(t, patient)
	c, ctx := logIn(t, reg), t.Context()
	for want, err := range map[string]error{
		"registry.New":        lock.Do(ctx, nil, c, "x", long, never(t)),
		"Conversation is nil": lock.Do(ctx, reg, nil, "x", long, never(t)),
		"function is nil":     lock.Do(ctx, reg, c, "x", long, nil),
		"name is empty":       lock.Do(ctx, reg, c, "", long, never(t)),
		"has 257 bytes":       lock.Do(ctx, reg, c, strings.Repeat("n", 257), long, never(t)),
		"lease is 30ns":       lock.Do(ctx, reg, c, "x", 30, never(t)),
		"lease is 2h":         lock.Do(ctx, reg, c, "x", 2*time.Hour, never(t)),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	assert.Check(registry.Attr[int]("rollcall.lock junk").Set(ctx, c, 1))
	assert.Check(lock.Do(testenv.Context(t), reg, c, "x", long, nothing))
	wantOnly(t, reg, c)
}
