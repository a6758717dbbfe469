//go:build unix

package faults

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/cachetest"
)

// cacheBytes is the cache of one of a load's instances.
func cacheBytes(t *testing.T, instance int) int64 {
	switch {
	case *caches == "all", *caches == "some" && instance != 1:
		return cachetest.Bytes
	case *caches != "some" && *caches != "none":
		t.Fatalf("-cache is %q; it must be all, some or none", *caches)
	}
	return 0
}

// browse reads a conversation until the instance's cache has it, or should have.
func (w worker) browse(ctx context.Context, s session) {
	if cacheBytes(w.t, slices.Index(w.probes[:], w.probe)) == 0 {
		return
	}
	for range 5 {
		c, _ := w.read(ctx, w.probe, s)
		if w.note(c); c.hit || c.err != nil {
			return
		}
	}
}

// askCaches reads a conversation on each instance that has a cache, right after a change.
func (w worker) askCaches(ctx context.Context, s session) {
	for i, probe := range w.probes {
		if cacheBytes(w.t, i) > 0 {
			c, _ := w.read(ctx, probe, s)
			w.note(c)
		}
	}
}

// auditHits checks P9 for an end: memory may answer while a call is ending the conversation, but
// not once such a call has returned, or a handler has begun. auditUpdates checks it for writes.
func (l *ledger) auditHits(t *testing.T, e registry.Ended, handled time.Time, calls []call) {
	over := map[string]time.Time{"its logout had begun": handled}
	for _, c := range calls {
		if what := "a call of " + string(c.kind) + " had returned"; (c.kind == end || c.kind == endUser) && c.err == nil &&
			!l.mayBeLost(c.start, c.finish) && (over[what].IsZero() || c.finish.Before(over[what])) {
			over[what] = c.finish
		}
	}
	if returned, ok := l.loginThatEnded(e); ok {
		over["the login that ended it had returned"] = returned
	}
	for _, c := range calls {
		for what, since := range over {
			if c.hit && c.err == nil && c.start.After(since) {
				t.Errorf("conversation %s was served from memory %v after %s", e.ID, c.start.Sub(since), what)
			}
		}
	}
}

// loginThatEnded returns when the last of the logins that may have evicted or replaced a
// conversation returned. It cannot tell if one of them failed, which may act at any later time.
func (l *ledger) loginThatEnded(e registry.Ended) (returned time.Time, ok bool) {
	if e.Reason != registry.ReasonEvicted && e.Reason != registry.ReasonReplaced {
		return returned, false
	}
	for _, c := range l.calls {
		switch {
		case c.kind != create || c.user != e.Identity.UserID || c.start.After(e.At.Add(tick)):
		case c.err != nil:
			return returned, false
		case !c.finish.Before(e.At) && c.finish.After(returned):
			returned = c.finish
		}
	}
	return returned, !returned.IsZero()
}

// awaitCacheUse lets a load go on until its caches have done enough for the ledger to show
// something. On a starved machine that takes more calls, as leases run out.
func (l *load) awaitCacheUse() {
	l.t.Helper()
	for round := 0; *caches != "none"; round++ {
		var recalls int64
		for _, p := range l.probes {
			recalls += p.Recalls()
		}
		hits := l.hits.Load()
		if hits > 0 && recalls > 0 {
			l.t.Logf("-cache %s: %d hits, %d recalls", *caches, hits, recalls)
			return
		} else if round == 10 {
			l.t.Fatalf("with -cache %s, there were %d hits and %d recalls", *caches, hits, recalls)
		}
		l.work()
	}
}
