package behaviour

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
)

func (in instance) impersonation(actor session, userID string, opts ...registry.Option) session {
	in.w.Helper()
	return in.w.issued(in.Impersonate(in.w.ctx, actor.token, user(userID), opts...))
}

func TestAnImpersonationNamesItsActorAndProvesNothing(t *testing.T) {
	everywhere(t, func(w *world) {
		var registered []registry.Actor
		var notices []registry.Notice
		a, b := w.pair(registry.Config{
			OnRegister: func(_ context.Context, c *registry.Conversation) {
				if actor, ok := c.Actor(); ok {
					registered = append(registered, actor)
				}
			},
			OnEnd: func(_ context.Context, n registry.Notice) { notices = append(notices, n) },
		})
		admin, own := a.login("ad min.\xff", byCode, registry.WithAttributes(note.To("admin's"))), a.login("alice", registry.WithAttributes(note.To("alice's")))
		who, want := user("alice"), registry.Actor{UserID: admin.Identity.UserID, Conversation: admin.ID}
		who.Subject.Methods = []string{"hwk"}
		s := w.issued(a.Impersonate(w.ctx, admin.token, who, byPassword, registry.AuthenticatedAt(time.Now())))
		for _, c := range []*registry.Conversation{s.Conversation, b.live(s)} {
			actor, _ := c.Actor()
			equal(w, "the actor", actor, want)
			equal(w, "its lifetime", c.Lifetime(), time.Hour)
			equal(w, "proved", c.ProvedWithin("", time.Hour) || c.ProvedWithin("", 0) || len(c.Methods()) > 0, false)
			equal(w, "attributes", len(c.AttributeNames()), 0)
		}
		w.ok(note.Set(w.ctx, s.Conversation, "borrowed"))
		holds(w, b.live(admin), note, "admin's")
		holds(w, b.live(own), note, "alice's")
		w.is(errOf2(b.Impersonate(w.ctx, s.token, user("bob"))), registry.ErrImpersonating)
		w.is(errOf2(b.Reauthenticate(w.ctx, s.token, user("alice"), byPassword)), registry.ErrImpersonating)
		w.is(errOf2(b.Impersonate(w.ctx, a.visit().token, user("bob"))), registry.ErrNotFound)

		w.ok(b.End(w.ctx, s.ID))
		b.live(admin)
		equal(w, "OnRegister", registered, []registry.Actor{want})
		equal(w, "OnEnd", notices, []registry.Notice{{ID: s.ID, UserID: "alice", Reason: registry.ReasonLogout, Actor: want.UserID}})
		actor, _ := w.listen(a).once(registry.ReasonLogout, s)[0].Actor()
		equal(w, "the logout's actor", actor, want)
	})
}

func TestP2_EveryUseOfAnImpersonationFailsOnceItsActorHasEnded(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		for name, use := range map[string]func(session) error{
			"Get":         func(s session) error { return errOf(b.Get(w.ctx, s.token)) },
			"PeekID":      func(s session) error { return errOf(b.PeekID(w.ctx, s.ID)) },
			"Renew":       func(s session) error { return errOf(b.Renew(w.ctx, s.Conversation)) },
			"Rotate":      func(s session) error { return errOf(b.Rotate(w.ctx, s.token, 0)) },
			"SetIdentity": func(s session) error { return errOf2(b.SetIdentity(w.ctx, s.token, s.Identity)) },
			"Set":         func(s session) error { return note.Set(w.ctx, s.Conversation, "late") },
			"Update":      func(s session) error { return errOf(counter.Update(w.ctx, s.Conversation, increment)) },
			"Pop":         func(s session) error { return errOf2(note.Pop(w.ctx, s.Conversation)) },
			"Watch":       func(s session) error { return w.causeOf(b.watch(s)) },
		} {
			s := a.impersonation(a.login("admin"), "alice", registry.WithAttributes(note.To("first")))
			w.ok(a.reg.Identities.Unregister(w.ctx, "admin"))
			if err := use(s); !errors.Is(err, registry.ErrNotFound) {
				w.Errorf("%s gave %v", name, err)
			}
			b.lists("alice")
			b.ended(s, registry.ReasonRevoked)
		}
	})
}

func TestP1_AnImpersonationThatNobodyUsesIsLoggedOutWithItsActor(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		admin := a.login("admin")
		s := a.impersonation(admin, "alice")
		w.ok(a.End(w.ctx, admin.ID))
		w.listen(a).once(registry.ReasonRevoked, s)
	})
}

func TestTheWatchOfAnImpersonationHearsOfEveryEnd(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		who := withRoles("admin", "admins")
		for _, end := range []func(admin session) error{
			func(admin session) error { return a.End(w.ctx, admin.ID) },
			func(admin session) error { return errOf2(a.Impersonate(w.ctx, admin.token, user("bob"))) },
			func(session) error { return errOf(a.EndUser(w.ctx, "alice")) },
			func(session) error { // and the role comes back before anybody has looked
				return errors.Join(a.reg.Identities.Register(w.ctx, user("admin")), a.reg.Identities.Register(w.ctx, who))
			},
			func(admin session) error {
				return errOf2(a.SetIdentity(w.ctx, w.issued(a.SetIdentity(w.ctx, admin.token, user("admin"))).token, who))
			},
		} {
			admin := a.loginAs(who)
			s := a.impersonation(admin, "alice")
			watch := b.watch(session{b.live(s), s.token})
			admin = w.issued(a.Reauthenticate(w.ctx, admin.token, who, byCode))
			w.ok(a.reg.Identities.Register(w.ctx, who), errOf(b.Get(w.ctx, s.token)), watch.Err()) // neither changed a role
			w.ok(end(admin))
			w.is(w.causeOf(watch), registry.ErrNotFound)
			w.is(errOf(b.Get(w.ctx, s.token)), registry.ErrNotFound)
		}
	})
}

func TestAnImpersonationDoesNotStartIfItsActorLosesTheRightMeanwhile(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		for _, script := range []int64{1, 2} {
			for _, between := range []func() error{
				func() error { return a.reg.Identities.Register(w.ctx, user("admin")) },
				func() error { return errOf(a.EndUser(w.ctx, "admin")) },
			} {
				admin, b := a.loginAs(withRoles("admin", "admins")), w.overtaken(script, between)
				w.is(errOf2(b.Impersonate(w.ctx, admin.token, user("alice"))), registry.ErrNotFound)
				a.lists("alice")
			}
		}
	})
}

func TestOfParallelImpersonationsFromOneConversationOneIsLeft(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a := w.instance(registry.Config{})
		admin := a.login("admin")
		started := w.race(6, registry.Config{}, nil, func(in instance, i int) (registry.Token, *registry.Conversation, error) {
			return in.Impersonate(w.ctx, admin.token, user(fmt.Sprint("user", i)), registry.WithTags("borrowed"))
		})
		n, err := a.CountTagged(w.ctx, "borrowed")
		w.ok(err)
		open := slices.DeleteFunc(started, func(s session) bool { return errOf(a.Get(w.ctx, s.token)) != nil })
		equal(w, "those not ended, and those that open", []int{n, len(open)}, []int{1, 1})
	})
}

func TestUsingAnImpersonationRenewsItsActor(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a := w.instance(registry.Config{})
		admin := a.login("admin", registry.WithTimeouts(20*time.Second, 0))
		s := a.impersonation(admin, "alice")
		reach(admin.Created.Add(time.Second))
		a.live(s)
		equal(w, "the deadline after a Peek", a.live(admin).Expires, admin.Expires)
		w.ok(errOf(a.Get(w.ctx, s.token)))
		equal(w, "a Get has moved it", a.live(admin).Expires.After(admin.Expires), true)
	})
}
