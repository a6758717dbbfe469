package behaviour

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
)

func (in instance) pending(userID string, opts ...registry.Option) session {
	in.w.Helper()
	return in.w.issued(in.CreatePending(in.w.ctx, user(userID), opts...))
}

func (in instance) try(pending session) *registry.Try {
	in.w.Helper()
	try, err := in.TryPending(in.w.ctx, pending.token)
	in.w.ok(err)
	return try
}

func TestAPendingLoginOpensNothing(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		p := a.pending("alice", registry.WithTags("acme"))
		equal(w, "pending", p.Pending(), true)
		equal(w, "its life", p.Expires.Sub(p.Created), 5*time.Minute)
		for _, err := range []error{
			errOf(a.Get(w.ctx, p.token)), errOf(a.Peek(w.ctx, p.token)), errOf(a.PeekID(w.ctx, p.ID)), errOf(a.Renew(w.ctx, p.Conversation)),
			errOf(a.Rotate(w.ctx, p.token, 0)), errOf(a.reg.Identities.Get(w.ctx, "alice")),
			errOf2(a.Reauthenticate(w.ctx, p.token, user("alice"), byCode)), errOf2(a.SetIdentity(w.ctx, p.token, user("alice"))),
			errOf2(a.Impersonate(w.ctx, p.token, user("bob"))),
		} {
			w.is(err, registry.ErrNotFound)
		}
		a.lists("alice")
		a.tagged("acme")
		all, err := collect(a.All(w.ctx))
		w.ok(err, errOf(a.PeekPending(w.ctx, p.token)))
		equal(w, "conversations in all", len(all), 0)

		full := a.login("alice")
		for _, token := range []registry.Token{full.token, forged(p, full).token, ""} {
			w.is(errOf(a.PeekPending(w.ctx, token)), registry.ErrNotFound)
			w.is(errOf(a.TryPending(w.ctx, token)), registry.ErrNotFound)
		}
	})
}

func TestTriesAreCountedAcrossInstances(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		p := a.pending("alice")
		var last atomic.Pointer[registry.Try]
		tries := w.race(20, registry.Config{}, registry.ErrNoMoreTries, func(in instance, _ int) (registry.Token, *registry.Conversation, error) {
			try, err := in.TryPending(w.ctx, p.token)
			if err != nil {
				return "", nil, err
			}
			last.Store(try)
			return p.token, try.Pending, nil
		})
		equal(w, "tries", len(tries), 5)
		w.is(errOf(a.PeekPending(w.ctx, p.token)), registry.ErrNoMoreTries)
		a.live(w.issued(last.Load().Complete(w.ctx, user("alice"))))
	})
}

func TestACompletedLoginHasBothFactorsAndOneLogout(t *testing.T) {
	everywhere(t, func(w *world) {
		var registered []registry.ID
		cfg := w.sealing("k")
		cfg.OnRegister = func(_ context.Context, c *registry.Conversation) { registered = append(registered, c.ID) }
		a, b := w.pair(cfg)
		first := fullUser("alice")
		p := w.issued(a.CreatePending(w.ctx, first, byPassword, registry.WithTags("acme"), registry.WithAttributes(note.To("kept"))))
		w.ok(counter.Set(w.ctx, p.Conversation, 7))
		try := b.try(p)
		w.is(errOf2(try.Complete(w.ctx, user("bob"))), registry.ErrOtherUser)
		second := withTicket("alice", "second")
		second.Roles = []string{"admins"}
		s := w.issued(try.Complete(w.ctx, second, byCode, registry.WithTags("eu")))

		c := a.live(s)
		equal(w, "methods", methodsOf(c), []string{"otp", "pwd"})
		equal(w, "the time of the password", c.Methods()["pwd"], p.Created)
		equal(w, "roles", c.Identity.Roles, first.Roles)
		equal(w, "the lifetime", c.Lifetime(), 12*time.Hour)
		equal(w, "audited logins", registered, []registry.ID{s.ID})
		holds(w, c, note, "kept")
		holds(w, c, counter, 7)
		a.tagged("acme", s)
		a.tagged("eu", s)
		w.is(errOf(a.Get(w.ctx, p.token)), registry.ErrNotFound)
		w.is(errOf(a.PeekPending(w.ctx, p.token)), registry.ErrNotFound)

		w.ok(a.End(w.ctx, s.ID))
		w.is(errOf2(try.Complete(w.ctx, second, byCode, registry.WithTags("eu"))), registry.ErrNotFound)
		logouts := w.listen(a)
		equal(w, "tickets", ticketsOf(logouts.once(registry.ReasonLogout, s)[0]), []string{"second", "ticket of alice"})
		equal(w, "logouts of the pending login", len(logouts.soFar(p))+len(w.awaitingLogout()), 0)
	})
}

func TestAPendingLoginIsCompletedOnce(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		p := a.pending("alice")
		twins := w.race(4, registry.Config{}, nil, func(in instance, _ int) (registry.Token, *registry.Conversation, error) {
			try, err := in.TryPending(w.ctx, p.token)
			if err != nil {
				return "", nil, err
			}
			return try.Complete(w.ctx, user("alice"), byCode)
		})
		for _, s := range twins {
			a.lists("alice", s)
			a.live(s)
		}
		late := a.try(p)
		w.is(errOf2(late.Complete(w.ctx, user("alice"), byPassword)), registry.ErrNotFound)
		w.is(errOf2(late.Complete(w.ctx, user("alice"), byCode, registry.WithTags("other"))), registry.ErrNotFound)
		a.lists("alice", twins[0])
		errs := together(5, func(int) error { return errOf(a.TryPending(w.ctx, p.token)) })
		w.is(errors.Join(errs...), registry.ErrNoMoreTries)
	})
}

func TestARevokedOrAbandonedPendingLoginIsLoggedOutAndNeverCompleted(t *testing.T) {
	everywhere(t, func(w *world) {
		var notices sync.Map
		a := w.instance(registry.Config{OnEnd: func(_ context.Context, n registry.Notice) { notices.Store(n.ID, n.Pending) }})
		var revoked []session
		for _, revoke := range []func() error{
			func() error { return errOf(a.EndUser(w.ctx, "alice")) },
			func() error { return a.reg.Identities.Unregister(w.ctx, "alice") },
			func() error { return errOf(a.EndTagged(w.ctx, "acme")) },
			func() error { return errOf(a.EndAll(w.ctx)) },
		} {
			p := w.issued(a.CreatePending(w.ctx, fullUser("alice"), registry.WithTags("acme")))
			w.endedAs(errOf2(w.overtaken(2, revoke).try(p).Complete(w.ctx, user("alice"))), registry.ReasonRevoked)
			w.endedAs(errOf(a.TryPending(w.ctx, p.token)), registry.ReasonRevoked)
			a.lists("alice")
			revoked = append(revoked, p)
		}
		abandoned := w.issued(a.CreatePending(w.ctx, fullUser("alice"), diesSoon))
		logouts := w.listen(a)
		for _, e := range append(logouts.once(registry.ReasonRevoked, revoked...), logouts.once(registry.ReasonLifetime, abandoned)...) {
			noticed, _ := notices.Load(e.ID)
			equal(w, "pending, in the logout and the hook", []any{e.Pending(), noticed}, []any{true, true})
			equal(w, "tickets", ticketsOf(e), []string{"ticket of alice"})
		}
	})
}

func TestWhatChangesDuringACompletionReachesTheLogin(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		p := w.issued(a.CreatePending(w.ctx, withRoles("alice", "admins", "users")))
		demoted := w.overtaken(2, func() error { return a.reg.Identities.Register(w.ctx, withRoles("alice", "users")) })
		s := w.issued(demoted.try(p).Complete(w.ctx, p.Identity))
		equal(w, "roles", a.live(s).Identity.Roles, []string{"users"})

		p = a.pending("bob")
		written := w.overtaken(2, func() error { return note.Set(w.ctx, p.Conversation, "late") })
		holds(w, a.live(w.issued(written.try(p).Complete(w.ctx, p.Identity))), note, "late")
	})
}

func TestAUsersSeventeenthPendingLoginEvictsTheOldest(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a := w.instance(registry.Config{})
		oldest, next := a.pending("alice"), a.pending("alice")
		for range 15 {
			a.pending("alice")
		}
		w.endedAs(errOf(a.PeekPending(w.ctx, oldest.token)), registry.ReasonEvicted)
		w.ok(errOf(a.PeekPending(w.ctx, next.token)))
	})
}

func TestAPendingLoginLeavesTheStoredIdentityAlone(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{Lifetime: 1000 * time.Hour})
		w.ok(a.reg.Identities.Register(w.ctx, withRoles("alice", "users")))
		a.pending("alice")
		who, err := a.reg.Identities.Get(w.ctx, "alice")
		w.ok(err)
		equal(w, "roles", who.Roles, []string{"users"})
		equal(w, "it is kept as long", w.raw.PTTL(w.ctx, w.identityHashes()[0]).Val() > 999*time.Hour, true)
	})
}

func TestP5_ATryPrintsNoTokenAndCannotBeMadeUp(t *testing.T) {
	on(t, []backend{mini}, func(w *world) {
		a := w.instance(registry.Config{})
		p := a.pending("alice")
		try := a.try(p)
		w.lacks("a printed Try", fmt.Sprintf("%v %+v %#v", try, *try, try), w.spellings(p.token)...)
		w.mentions(errOf2((&registry.Try{Pending: p.Conversation}).Complete(w.ctx, p.Identity)), "TryPending")
		a.lists("alice")
	})
}
