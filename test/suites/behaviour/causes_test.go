package behaviour

import (
	"context"
	"strings"
	"sync"
	"testing"

	"github.com/rollcall/rollcall/registry"
)

// endsOf has each call that ends a conversation whose key and tag are its user's name.
var endsOf = map[string]func(context.Context, instance, session) error{
	"End": func(ctx context.Context, in instance, s session) error { return in.End(ctx, s.ID) },
	"EndOwned": func(ctx context.Context, in instance, s session) error {
		return in.EndOwned(ctx, s.Identity.UserID, s.ID)
	},
	"EndUser": func(ctx context.Context, in instance, s session) error {
		return errOf(in.EndUser(ctx, s.Identity.UserID))
	},
	"EndTagged": func(ctx context.Context, in instance, s session) error {
		return errOf(in.EndTagged(ctx, s.Identity.UserID))
	},
	"EndAll": func(ctx context.Context, in instance, _ session) error { return errOf(in.EndAll(ctx)) },
	"Unregister": func(ctx context.Context, in instance, s session) error {
		return errOf(in.Unregister(ctx, s.Identity.UserID))
	},
	"Identities.Unregister": func(ctx context.Context, in instance, s session) error {
		return in.reg.Identities.Unregister(ctx, s.Identity.UserID)
	},
}

func (in instance) endedBy(s session, want registry.Cause) {
	in.w.Helper()
	_, err := in.Get(in.w.ctx, s.token)
	in.w.is(err, registry.ErrNotFound)
	got, known := registry.EndCause(err)
	equal(in.w, "the cause that the token is told", got, want)
	equal(in.w, "there is a cause", known, want != registry.Cause{})
}

func TestACauseReachesTheHookTheLogoutAndTheToken(t *testing.T) {
	everywhere(t, func(w *world) {
		var notices sync.Map
		a, b := w.pair(registry.Config{OnEnd: func(_ context.Context, n registry.Notice) { notices.Store(n.ID, n.Cause) }})
		logouts := w.listen(b)
		for name, end := range endsOf {
			s := a.login(name, registry.WithKey(name), registry.WithTags(name))
			want := registry.Cause{By: "admin \xff\x00", Note: name + "\n" + strings.Repeat("é", 200)}
			w.ok(end(registry.WithCause(w.ctx, want), a, s))
			heard, _ := notices.Load(s.ID)
			equal(w, name+": the hook's cause", heard, any(want))
			b.endedBy(s, want)
			logouts.settle(s)
			equal(w, name+": the logout's cause", logouts.soFar(s)[0].Cause, want)
			b.endedBy(s, want) // from the tombstone
		}
	})
}

func TestTheFirstEndKeepsItsCause(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		s, expired := a.login("alice"), a.login("bob", diesSoon)
		reach(expired.Expires)
		for _, by := range []string{"first", "second"} {
			ctx := registry.WithCause(w.ctx, registry.Cause{By: by})
			w.ok(a.End(ctx, s.ID), a.End(ctx, expired.ID))
		}
		logouts := w.listen(a)
		equal(w, "the cause", logouts.once(registry.ReasonLogout, s)[0].Cause, registry.Cause{By: "first"})
		equal(w, "a deadline's cause", logouts.once(registry.ReasonLifetime, expired)[0].Cause, registry.Cause{})
	})
}

func TestACauseNamesTheRealUserBehindTheContext(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		admin := a.login("admin")
		asBob := w.issued(a.Impersonate(w.ctx, admin.token, user("bob")))
		noted := registry.WithCause(w.ctx, registry.Cause{Note: "ticket 7"})
		for _, c := range []struct {
			ctx  context.Context
			want registry.Cause
		}{
			{w.ctx, registry.Cause{}},
			{registry.NewContext(w.ctx, a.visit().Conversation), registry.Cause{}},
			{registry.NewContext(w.ctx, admin.Conversation), registry.Cause{By: "admin"}},
			{registry.NewContext(w.ctx, a.login("operator:root@host").Conversation), registry.Cause{By: "user:operator:root@host"}},
			{registry.NewContext(noted, asBob.Conversation), registry.Cause{By: "admin", Note: "ticket 7"}},
			{registry.WithCause(registry.NewContext(noted, admin.Conversation), registry.Cause{By: "job"}), registry.Cause{By: "job", Note: "ticket 7"}},
			{registry.WithCause(w.ctx, registry.Cause{Note: "leaked " + string(admin.token) + "!"}), registry.Cause{Note: "leaked " + string(admin.ID) + "!"}},
		} {
			s := a.login("carol")
			w.ok(a.EndOwned(c.ctx, "carol", s.ID))
			a.endedBy(s, c.want)
		}
	})
}

func TestALoginIsTheCauseOfWhatItDisplaces(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{MaxPerUser: 1})
		evicted, replaced := a.login("alice"), a.login("bob")
		// The browser was bob's until now, and he has done nothing.
		ctx := registry.WithCause(registry.NewContext(w.ctx, replaced.Conversation), registry.Cause{Note: "kiosk"})
		next := w.issued(a.Create(ctx, user("alice"), registry.Replacing(replaced.ID), registry.WithDevice(registry.Device{Address: "192.0.2.9"})))
		want := registry.Cause{By: "alice", Note: "login " + string(next.ID) + " from 192.0.2.9; kiosk"}
		a.endedBy(evicted, want)
		a.endedBy(replaced, want)
	})
}

func TestAnImpersonationEndsByWhoeverEndedItsActor(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		boss := registry.WithCause(w.ctx, registry.Cause{By: "boss", Note: "left"})
		start := func(name string) (own, child session) {
			own = a.loginAs(withRoles(name, "admins"))
			return own, w.issued(a.Impersonate(w.ctx, own.token, user("bob")))
		}
		orphaned := registry.Cause{By: "boss", Note: "the actor's own conversation ended (logout); left"}

		own, child := start("read")
		w.ok(a.End(boss, own.ID))
		_, err := a.Get(registry.WithCause(w.ctx, registry.Cause{By: "a reader"}), child.token)
		w.endedAs(err, registry.ReasonRevoked)
		a.endedBy(child, orphaned)

		_, child = start("demoted")
		w.ok(a.reg.Identities.Register(boss, user("demoted")))
		a.endedBy(child, registry.Cause{By: "boss", Note: "the actor's roles changed; left"})

		logouts := w.listen(a)
		own, child = start("unread")
		w.ok(a.End(boss, own.ID))
		equal(w, "the cause that the listener gave", logouts.once(registry.ReasonRevoked, child)[0].Cause, orphaned)
	})
}

func TestACauseBeyondItsLimitChangesNothing(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		s := a.login("alice", registry.WithKey("alice"), registry.WithTags("alice"))
		for _, cause := range []registry.Cause{{Note: strings.Repeat("x", 1025)}, {By: strings.Repeat("x", 4097)}} {
			ctx := registry.WithCause(w.ctx, cause)
			for _, end := range endsOf {
				w.is(end(ctx, a, s), registry.ErrTooLarge)
			}
			w.is(a.reg.Identities.Register(ctx, withRoles("alice", "admins")), registry.ErrTooLarge)
			w.is(errOf2(a.Create(ctx, user("alice"), registry.Replacing(s.ID))), registry.ErrTooLarge)
		}
		a.lists("alice", s)
		longest := registry.Cause{By: strings.Repeat("b", 4096), Note: strings.Repeat("n", 1024)}
		w.ok(a.End(registry.WithCause(w.ctx, longest), s.ID))
		w.listen(a).once(registry.ReasonLogout, s)
		a.endedBy(s, longest)
	})
}
