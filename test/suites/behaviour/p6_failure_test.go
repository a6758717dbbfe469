package behaviour

import (
	"context"
	"errors"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// everyCall returns each call of the API that talks to Redis.
func (in instance) everyCall(ctx context.Context, s session) map[string]func() error {
	who, identities := user("alice"), in.reg.Identities
	return map[string]func() error{
		"Create":                func() error { return errOf2(in.Create(ctx, who)) },
		"CreateAnonymous":       func() error { return errOf2(in.CreateAnonymous(ctx)) },
		"Replacing":             func() error { return errOf2(in.Create(ctx, who, registry.Replacing(s.ID))) },
		"Register":              func() error { return errOf(in.Register(ctx, "key", who)) },
		"LookupOrRegister":      func() error { return errOf(in.LookupOrRegister(ctx, "key", who)) },
		"Get":                   func() error { return errOf(in.Get(ctx, s.token)) },
		"Peek":                  func() error { return errOf(in.Peek(ctx, s.token)) },
		"PeekID":                func() error { return errOf(in.PeekID(ctx, s.ID)) },
		"PeekKey":               func() error { return errOf(in.PeekKey(ctx, "key")) },
		"Lookup":                func() error { return errOf(in.Lookup(ctx, "key")) },
		"Renew":                 func() error { return errOf(in.Renew(ctx, s.Conversation)) },
		"Rotate":                func() error { return errOf(in.Rotate(ctx, s.token, 0)) },
		"List":                  func() error { return errOf(in.List(ctx, "alice")) },
		"All":                   func() error { return errOf(collect(in.All(ctx))) },
		"Set":                   func() error { return note.Set(ctx, s.Conversation, "") },
		"Update":                func() error { return errOf(counter.Update(ctx, s.Conversation, increment)) },
		"Delete":                func() error { return note.Delete(ctx, s.Conversation) },
		"End":                   func() error { return in.End(ctx, s.ID) },
		"EndOwned":              func() error { return in.EndOwned(ctx, "alice", s.ID) },
		"EndUser":               func() error { return errOf(in.EndUser(ctx, "alice")) },
		"EndAll":                func() error { return errOf(in.EndAll(ctx)) },
		"Unregister":            func() error { return errOf(in.Unregister(ctx, "key")) },
		"Identities.Register":   func() error { return identities.Register(ctx, who) },
		"Identities.Get":        func() error { return errOf(identities.Get(ctx, "alice")) },
		"Identities.All":        func() error { return errOf(collect(identities.All(ctx))) },
		"Identities.Unregister": func() error { return identities.Unregister(ctx, "alice") },
	}
}

// allFail makes the calls at once. Each must give want, and not pass for an answer.
func (w *world) allFail(calls map[string]func() error, want error) {
	w.Helper()
	names := slices.Sorted(maps.Keys(calls))
	done := make(chan []error, 1)
	go func() { done <- together(len(names), func(i int) error { return calls[names[i]]() }) }()
	for i, err := range await(w, "the calls to give up", done) {
		if !errors.Is(err, want) || errors.Is(err, registry.ErrNotFound) {
			w.Errorf("%s gave %v, want %v", names[i], err, want)
		}
	}
}

// behindProxy returns an instance whose client would wait for hours by itself.
func (w *world) behindProxy(cfg registry.Config) (instance, *redistest.Proxy) {
	proxy := redistest.StartProxy(w, w.redis)
	opts := proxy.Options()
	opts.ReadTimeout, opts.WriteTimeout, opts.DialTimeout, opts.PoolTimeout = time.Hour, time.Hour, time.Hour, time.Hour
	opts.MaxRetries = 1000
	return w.instanceOn(redistest.NewClient(w, opts), cfg), proxy
}

func TestP6_AHungRedisGivesErrUnavailableWithinOpTimeoutWhateverTheClient(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a, proxy := w.behindProxy(registry.Config{OpTimeout: 2 * time.Second})
		s := a.open(w.instance(registry.Config{}).login("alice"))
		proxy.Blackhole()
		start := time.Now()
		w.allFail(a.everyCall(w.ctx, s), registry.ErrUnavailable)
		if took := time.Since(start); took > 3*2*time.Second { // with room for a stall of the machine
			w.Errorf("the calls took %v", took)
		}

		proxy.Heal()
		testenv.Eventually(w, "the conversation to open again", func() bool { return errOf(a.Get(w.ctx, s.token)) == nil })
	})
}

func TestP6_AHungRedisGivesErrUnavailableAtTheContextsDeadline(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a, proxy := w.behindProxy(registry.Config{OpTimeout: time.Hour})
		s := a.login("alice")
		proxy.Blackhole()
		ctx, cancel := context.WithTimeout(w.ctx, soon)
		defer cancel()
		w.allFail(a.everyCall(ctx, s), registry.ErrUnavailable)
	})
}

func TestP6_ADeadRedisGivesErrUnavailable(t *testing.T) {
	alone(t, []backend{server, cluster, overTLS}, nil, func(w *world) {
		a := w.instance(registry.Config{OpTimeout: 2 * time.Second})
		s := a.open(w.instance(registry.Config{}).login("alice"))
		for _, m := range w.redis.Masters(w) {
			m.Kill()
		}
		if cacheMode != "" { // a cache answers until its lease is over, as nothing can have changed
			reach(time.Now().Add(time.Second))
		}
		w.allFail(a.everyCall(w.ctx, s), registry.ErrUnavailable)
	})
}

func TestP6_ACancelledCallSaysSoAndChangesNothing(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		s := a.login("alice")
		before := w.dump()
		ctx, cancel := context.WithCancel(w.ctx)
		cancel()
		w.allFail(a.everyCall(ctx, s), context.Canceled)
		equal(w, "what Redis holds", w.dump(), before)
	})
}
