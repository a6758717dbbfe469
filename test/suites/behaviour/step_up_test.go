package behaviour

import (
	"cmp"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

func TestAConversationKnowsWhenAndHowItsUserWasProved(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		hourAgo := time.UnixMilli(time.Now().Add(-time.Hour).UnixMilli())
		plain := a.live(a.login("alice"))
		equal(w, "by default", plain.AuthenticatedAt(), plain.Created)
		early := a.live(a.login("alice", registry.AuthenticatedAt(time.Now().Add(time.Hour))))
		equal(w, "a time yet to come", early.AuthenticatedAt(), early.Created)
		keyed, err := a.Register(w.ctx, "key", user("alice"))
		w.ok(err)
		who := user("alice")
		who.Subject.Methods = []string{"hwk"}
		past := a.live(a.loginAs(who, byPassword, registry.AuthenticatedAt(hourAgo)))
		equal(w, "methods", past.Methods(), map[string]time.Time{"hwk": hourAgo, "pwd": hourAgo})
		equal(w, "methods that a stored identity would prove again", len(past.Identity.Subject.Methods), 0)
		unknown := a.live(a.login("alice", byPassword, registry.AuthenticatedAt(time.Time{})))

		for name, c := range map[string]struct {
			*registry.Conversation
			method            string
			lately, today, at bool
		}{
			"a plain login": {plain, "", true, true, true}, "one by key": {keyed, "", true, true, true}, "a method not used": {plain, "pwd", false, false, false},
			"an old login": {past, "", false, true, true}, "an old method": {past, "hwk", false, true, true}, "an unknown time": {unknown, "pwd", false, false, true},
			"a visitor": {a.visit(byPassword).Conversation, "", false, false, false}, "nobody": {nil, "", false, false, false},
		} {
			got := []bool{c.ProvedWithin(c.method, 30*time.Minute), c.ProvedWithin(c.method, 24*time.Hour), c.ProvedWithin(c.method, 0), c.ProvedWithin(c.method, -1)}
			equal(w, name, got, []bool{c.lately, c.today, c.at, false})
		}
	})
}

func TestAStepUpChangesOnlyTheTokenAndTheProofs(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		hourAgo := time.UnixMilli(time.Now().Add(-time.Hour).UnixMilli())
		first := a.loginAs(withRoles("alice", "users"), byPassword, registry.AuthenticatedAt(hourAgo), registry.WithAttributes(note.To("cart")))
		elsewhere, watch := a.login("alice"), a.watch(first)
		rotated, err := a.Rotate(w.ctx, first.token, time.Hour)
		w.ok(err, errOf(a.Get(w.ctx, rotated)))
		w.is(errOf2(b.Reauthenticate(w.ctx, rotated, user("bob"), byCode)), registry.ErrOtherUser)
		w.is(errOf2(b.Reauthenticate(w.ctx, forged(first, elsewhere).token, user("alice"), byCode)), registry.ErrNotFound)
		w.is(errOf2(b.Reauthenticate(w.ctx, a.visit().token, user(""), byCode)), registry.ErrOtherUser)
		equal(w, "methods after the refusals", methodsOf(a.live(first)), []string{"pwd"})

		s := w.issued(b.Reauthenticate(w.ctx, rotated, withRoles("alice", "admins"), byCode, registry.WithAttributes(counter.To(1)), diesSoon))
		for _, c := range []*registry.Conversation{s.Conversation, a.live(s)} {
			equal(w, "what stays", []any{c.ID, c.Created, c.Expires, c.Identity.Roles}, []any{first.ID, first.Created, first.Expires, []string{"users"}})
			equal(w, "recent", []bool{c.ProvedWithin("", time.Hour/2), c.ProvedWithin("otp", time.Hour/2), c.ProvedWithin("pwd", time.Hour/2)}, []bool{true, true, false})
			holds(w, c, note, "cart")
			holds(w, c, counter, 1)
		}
		for _, old := range []registry.Token{first.token, rotated} {
			equal(w, "an old token's methods", methodsOf(a.live(session{s.Conversation, old})), []string{"pwd"})
			equal(w, "it can be rotated", errOf(a.Rotate(w.ctx, old, 0)) == nil, false)
			w.is(errOf2(a.SetIdentity(w.ctx, old, user("alice"))), registry.ErrRotated)
		}
		equal(w, "the other device's methods", len(a.live(elsewhere).Methods()), 0)

		stale := w.issued(a.Reauthenticate(w.ctx, s.token, user("alice"), byCode, registry.AuthenticatedAt(hourAgo)))
		equal(w, "times after an older proof", stale.Methods(), s.Methods())
		w.ok(watch.Err(), a.End(w.ctx, s.ID))
		w.endedAs(w.causeOf(watch), registry.ReasonLogout)
		w.endedAs(errOf2(a.Reauthenticate(w.ctx, stale.token, user("alice"))), registry.ReasonLogout)
		w.listen(a).once(registry.ReasonLogout, s)
	})
}

func TestAStepUpWinsARaceWithARotation(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		s := a.login("alice")
		var rotated registry.Token
		b := w.overtaken(1, func() (err error) {
			rotated, err = a.Rotate(w.ctx, s.token, time.Hour)
			return cmp.Or(err, errOf(a.Get(w.ctx, rotated)))
		})
		stepped := w.unshown(b.Reauthenticate(w.ctx, s.token, user("alice"), byCode))
		equal(w, "after a rotation that was shown", methodsOf(a.live(stepped)), []string{"otp"})
		equal(w, "the rotated token's methods", len(a.live(session{s.Conversation, rotated}).Methods()), 0)

		for grace, wins := range map[time.Duration]bool{time.Hour: true, 0: false} {
			s = a.login("alice")
			stepped = w.unshown(a.Reauthenticate(w.ctx, s.token, user("alice"), byCode))
			s = a.rotated(s, grace)
			equal(w, "the methods of a rotation that is shown first", len(a.live(s).Methods()), 0)
			c, _ := a.Get(w.ctx, stepped.token)
			equal(w, "the step-up counts", c.ProvedWithin("otp", 0), wins)
			equal(w, "the rotation has lost", errOf(a.Rotate(w.ctx, s.token, time.Hour)) != nil, wins)
		}

		s = a.login("alice")
		b = w.overtaken(1, func() error {
			next, _, err := a.Reauthenticate(w.ctx, s.token, user("alice"), byCode)
			return cmp.Or(err, errOf(a.Get(w.ctx, next)))
		})
		w.is(errOf(b.Rotate(w.ctx, s.token, time.Hour)), registry.ErrRotated)
	})
}

func TestP1_WhatEveryProofLeftReachesTheLogout(t *testing.T) {
	everywhere(t, func(w *world) {
		for _, cfg := range []registry.Config{w.sealing("k"), {}} {
			a := w.instance(cfg)
			s := a.loginAs(withTicket("alice", "first ticket"))
			for _, who := range []identity.Identity{withTicket("alice", "second ticket"), user("alice"), fullUser("alice")} {
				s = w.issued(a.Reauthenticate(w.ctx, s.token, who))
			}
			if cfg.KeyRing != nil {
				w.lacks("Redis", w.dump(), "ticket")
			}
			w.ok(a.End(w.ctx, s.ID))
			logouts := w.listen(a)
			e := logouts.once(registry.ReasonLogout, s)[0]
			logouts.stop()
			equal(w, "tickets", ticketsOf(e), []string{"first ticket", "second ticket", "ticket of alice"})
			equal(w, "superseded", len(e.Identity.Subject.Superseded), 2)
			equal(w, "principals", e.Identity.Subject.Principals, fullUser("alice").Subject.Principals)
		}
	})
}

func TestAKeyDroppedFromTheRingRenewsNothing(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		before, after := w.instance(w.sealing("a")), w.instance(w.sealing("b"))
		s := before.loginAs(fullUser("alice"), registry.WithKey("key"), registry.WithTimeouts(20*time.Second, 0))
		reach(s.Created.Add(time.Second)) // a use would now be recorded
		for _, err := range []error{
			errOf(after.Get(w.ctx, s.token)), errOf(after.Lookup(w.ctx, "key")), errOf(after.Renew(w.ctx, s.Conversation)),
			errOf(after.LookupOrRegister(w.ctx, "key", user("alice"))), errOf2(after.Reauthenticate(w.ctx, s.token, user("alice"))),
		} {
			w.is(err, registry.ErrSealed)
		}
		equal(w, "the deadline", before.live(s).Expires, s.Expires)
		w.ok(after.End(w.ctx, s.ID))
		after.ended(s, registry.ReasonLogout)
	})
}
