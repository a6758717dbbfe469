package behaviour

import (
	"testing"

	"github.com/rollcall/rollcall/registry"
)

func TestP10_AnUnusedLoginGivesWayAtAnyLimit(t *testing.T) {
	everywhere(t, func(w *world) {
		for name, policy := range map[string]registry.LimitPolicy{"alice": registry.Reject, "bob": registry.EvictIdlest} {
			for _, terms := range []registry.Option{nil, registry.WithLimit("browser", 2, policy)} { // each has a script of its own
				a, b := w.pair(registry.Config{MaxPerUser: 2, OnLimit: policy})
				w.ok(errOf(a.EndUser(w.ctx, name)))
				login := func() session { return w.unshown(a.Create(w.ctx, user(name), terms, registry.Provisional())) }
				laptop := login()
				shown, err := b.Peek(w.ctx, laptop.token)
				w.ok(err)
				equal(w, "the deadline after a first use that does not renew", shown.Expires, laptop.Expires)
				lost := login()
				w.ok(errOf(b.PeekID(w.ctx, lost.ID)), errOf(b.List(w.ctx, name))) // that is no use
				phone := login()
				w.endedAs(errOf(b.Get(w.ctx, lost.token)), registry.ReasonEvicted)
				b.live(phone)
				a.lists(name, laptop, phone)
				if policy == registry.Reject {
					w.is(errOf2(a.Create(w.ctx, user(name), terms, registry.Provisional())), registry.ErrLimit)
				}
			}
		}
	})
}

func TestP10_ASecondTryTakesOverAnUnusedLoginAndNoOther(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		visitor := a.visit()
		w.ok(note.Set(w.ctx, visitor.Conversation, "cart"))
		lost := w.unshown(a.Create(w.ctx, user("alice"), registry.Replacing(visitor.ID), registry.Provisional()))
		try := func(name string) session {
			return w.unshown(a.Create(w.ctx, user(name), registry.Provisional(visitor.ID)))
		}
		equal(w, "another user's attributes", len(try(neighbourOfAlice).AttributeNames()), 0)

		second := try("alice")
		holds(w, a.live(second), note, "cart")
		w.endedAs(errOf(a.Get(w.ctx, lost.token)), registry.ReasonReplaced)

		third := try("alice")
		equal(w, "attributes, once the login is in use", len(third.AttributeNames()), 0)
		a.lists("alice", second, third)
	})
}
