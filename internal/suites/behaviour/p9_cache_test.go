package behaviour

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/core/format"
	"github.com/rollcall/rollcall/internal/core/port"
	"github.com/rollcall/rollcall/internal/core/store"
	"github.com/rollcall/rollcall/internal/rigs/testenv"
	"github.com/rollcall/rollcall/registry"
)

// holder is an instance with a cache, whose hits are counted.
type holder struct {
	instance
	*cacheCounts
}

type cacheCounts struct {
	store.Observer
	hits, confirmed, lapsed atomic.Int64
}

func (*cacheCounts) Operation(context.Context, string, time.Duration, error) {}
func (*cacheCounts) Ended(context.Context, format.Reason)                    {}

func (c *cacheCounts) CacheRead(_ context.Context, hit bool) {
	if hit {
		c.hits.Add(1)
	}
}

func (c *cacheCounts) Recalled(_ context.Context, confirmed bool, _ time.Duration) {
	if confirmed {
		c.confirmed.Add(1)
	} else {
		c.lapsed.Add(1)
	}
}

func (w *world) holder(cfg registry.Config) holder {
	cfg.CacheBytes = 16 << 20
	h := holder{w.instance(cfg), new(cacheCounts)}
	port.MeterOf(h.reg).Observe(h.cacheCounts)
	return h
}

// hold reads a conversation until it comes from memory.
func (h holder) hold(s session) {
	h.w.Helper()
	testenv.Eventually(h.w, "an answer from memory", func() bool {
		before := h.hits.Load()
		for range 6 {
			h.live(s)
		}
		return h.hits.Load() > before
	})
}

func TestP9_NoCacheOutlastsAChange(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b, plain := w.holder(registry.Config{}), w.holder(registry.Config{}), w.instance(registry.Config{})
		for _, changer := range []instance{a.instance, plain} {
			s := changer.login("alice")
			after := func(change func() error, check func(instance)) {
				w.Helper()
				a.hold(s)
				b.hold(s)
				w.ok(change())
				check(b.instance)
				check(a.instance)
			}
			after(func() error { return note.Set(w.ctx, s.Conversation, "new") },
				func(in instance) { holds(w, in.live(s), note, "new") })
			after(func() error {
				return changer.reg.Identities.Register(w.ctx, identity.Identity{UserID: "alice", Roles: []string{"sales"}})
			}, func(in instance) { equal(w, "the roles", in.live(s).Identity.Roles, []string{"sales"}) })
			old := s.token
			after(func() (err error) { s.token, err = changer.Rotate(w.ctx, old, 0); return err },
				func(in instance) { w.is(errOf(in.Get(w.ctx, old)), registry.ErrRetired) })
			after(func() error { return changer.End(w.ctx, s.ID) },
				func(in instance) { in.ended(s, registry.ReasonLogout) })
		}
		if a.confirmed.Load() == 0 {
			w.Error("no recall was confirmed")
		}
	})
}
