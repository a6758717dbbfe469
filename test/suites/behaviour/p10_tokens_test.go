package behaviour

import (
	"errors"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
)

// underWay is the grace of a step-up, and of a change of roles.
const underWay = 10 * time.Second

// rotated returns the session under its next token, which it has not shown yet.
func (in instance) rotated(s session, grace time.Duration) session {
	in.w.Helper()
	next, err := in.Rotate(in.w.ctx, s.token, grace)
	in.w.ok(err)
	return session{s.Conversation, next}
}

// unshown is issued, but lets no cache be warmed with the token, as that would show it.
func (w *world) unshown(token registry.Token, c *registry.Conversation, err error) session {
	w.Helper()
	w.ok(err)
	return session{c, token}
}

// successions are the calls that replace a token.
var successions = map[string]func(instance, session) session{
	"Rotate": func(in instance, s session) session { return in.rotated(s, underWay) },
	"Reauthenticate": func(in instance, s session) session {
		return in.w.unshown(in.Reauthenticate(in.w.ctx, s.token, s.Identity, byCode))
	},
	"SetIdentity": func(in instance, s session) session {
		return in.w.unshown(in.SetIdentity(in.w.ctx, s.token, withRoles(s.Identity.UserID, "users", "admins")))
	},
}

func TestP10_ATokenWorksUntilASuccessorIsShownAndForTheGraceAfter(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		type family struct{ waiting, old, lost, shown session }
		var families []family
		began := time.Now().Add(-time.Millisecond)
		for _, succeed := range successions {
			f := family{waiting: a.login("alice"), old: a.login("alice")}
			succeed(a, f.waiting) // its response never arrives
			f.lost, f.shown = succeed(a, f.old), succeed(b, f.old)
			b.live(f.shown)
			for _, loser := range []session{f.old, f.lost} {
				if _, err := a.Get(w.ctx, loser.token); time.Since(began) < underWay {
					w.ok(err)
				}
				w.is(errOf(a.Rotate(w.ctx, loser.token, 0)), registry.ErrRotated)
			}
			families = append(families, f)
		}

		reach(time.Now().Add(underWay))
		for _, f := range families {
			w.is(errOf(a.Get(w.ctx, f.old.token)), registry.ErrRetired)
			w.is(errOf(a.Get(w.ctx, f.lost.token)), registry.ErrRetired)
			a.live(f.shown)
			w.ok(note.Set(w.ctx, b.live(f.waiting), "kept"))
			holds(w, a.live(successions["Reauthenticate"](b, f.waiting)), note, "kept")
		}
	})
}

func TestP10_AnOldTokenGainsNothingAndLosesAtOnce(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		rights := func(c *registry.Conversation) []any { return []any{c.Identity.Roles, methodsOf(c)} }
		old := a.loginAs(withRoles("alice", "users", "sales", "support"), byPassword)
		stream := b.live(old)
		stepped := w.unshown(a.Reauthenticate(w.ctx, old.token, user("alice"), byCode))
		w.ok(a.reg.Identities.Register(w.ctx, withRoles("alice", "users", "sales", "auditors")))
		equal(w, "the old token", rights(b.live(old)), []any{[]string{"users", "sales"}, []string{"pwd"}})
		equal(w, "a rotation of it", rights(b.live(a.rotated(old, time.Hour))), []any{[]string{"users", "sales"}, []string{"pwd"}})
		equal(w, "the step-up, which has lost", rights(b.live(stepped)), []any{[]string{"users", "sales"}, []string{"otp", "pwd"}})

		s := a.loginAs(withRoles("bob", "users", "sales"))
		switched := w.unshown(a.SetIdentity(w.ctx, s.token, withRoles("bob", "users", "admins")))
		equal(w, "before the successor is shown", b.live(s).Identity.Roles, []string{"users"})
		equal(w, "the successor", b.live(switched).Identity.Roles, []string{"users", "admins"})
		equal(w, "in the grace", b.live(s).Identity.Roles, []string{"users"})
		b.live(a.rotated(switched, 0))
		renewed, err := b.Renew(w.ctx, s.Conversation)
		w.ok(err)
		equal(w, "a stream of the retired token", renewed.Identity.Roles, []string{"users"})
		renewed, err = b.Renew(w.ctx, stream)
		w.ok(err)
		equal(w, "a stream from before the step-up", methodsOf(renewed), []string{"pwd"})
	})
}

func TestP10_AGraceOfZeroEndsTheOldTokenAtOnce(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		old := a.login("alice")
		lost := a.rotated(old, time.Hour)
		next := a.rotated(old, 0)
		w.is(errOf(b.Get(w.ctx, old.token)), registry.ErrRetired)
		w.is(errOf(b.Get(w.ctx, lost.token)), registry.ErrRetired)
		b.live(next)
	})
}

func TestP10_EveryTokenThatAConversationEverHadIsKnownToIt(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		owners, other := a.login("alice"), a.login("alice")
		all := []session{owners}
		for range 60 {
			all = append(all, a.rotated(all[len(all)-1], 0))
		}
		for _, s := range all[:60] {
			w.is(errOf(a.Get(w.ctx, s.token)), registry.ErrRetired)
		}
		err := errOf(a.Get(w.ctx, forged(owners, other).token))
		equal(w, "a forged token", []bool{errors.Is(err, registry.ErrNotFound), errors.Is(err, registry.ErrRetired)}, []bool{true, false})
	})
}

func TestP10_AClientThatLosesEveryResponseKeepsItsToken(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		s := a.login("alice")
		var last session
		for range 40 {
			last = a.rotated(s, time.Hour)
		}
		a.live(s)
		a.live(last)
	})
}

func TestP10_ATaggedSuccessorIsFoundByItsTagsWhicheverWins(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		s := a.login("alice", registry.WithTags("acme"))
		first := w.unshown(a.SetIdentity(w.ctx, s.token, user("alice"), registry.WithTags("globex")))
		w.unshown(a.SetIdentity(w.ctx, s.token, user("alice"), registry.WithTags("initech")))
		equal(w, "its tags", a.live(first).Tags(), []string{"globex"})
		a.tagged("globex", s)
		a.tagged("initech")
		a.tagged("acme")
	})
}

func TestP10_NoEarlierTokenBringsBackARoleThatSetIdentityTook(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		admin, plain := withRoles("alice", "admins", "users"), withRoles("alice", "users")
		for name, next := range map[string]func(old, lost session) session{
			"a successor that was lost":    func(_, lost session) session { return lost },
			"a rotation of the old token":  func(old, _ session) session { return a.rotated(old, time.Hour) },
			"a repeat of the earlier call": func(old, _ session) session { return w.unshown(a.Reauthenticate(w.ctx, old.token, admin, sameForm)) },
		} {
			old := a.loginAs(admin)
			lost := w.unshown(a.Reauthenticate(w.ctx, old.token, admin, sameForm))
			w.unshown(a.SetIdentity(w.ctx, old.token, plain))
			s := next(old, lost)
			equal(w, name, a.live(s).Identity.Roles, plain.Roles)
			w.ok(a.reg.Identities.Register(w.ctx, admin))
			equal(w, name+", once the user has the role", a.live(s).Identity.Roles, plain.Roles)
		}
	})
}

func TestP10_ATokenInItsGraceGetsNothingThatLasts(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		old := a.login("alice")
		a.live(w.unshown(a.Reauthenticate(w.ctx, old.token, user("alice"), byCode, sameForm)))
		stale := registry.AuthenticatedAt(time.Now().Add(-time.Hour))
		w.is(errOf2(a.Reauthenticate(w.ctx, old.token, user("alice"), byCode, sameForm, stale)), registry.ErrRotated)

		old = a.login("alice")
		a.live(a.rotated(old, time.Hour))
		w.is(errOf2(a.Impersonate(w.ctx, old.token, user("bob"))), registry.ErrRotated)
		a.lists("bob")
	})
}

func TestACompletionIsRepeatedThoughItsUsersRolesHaveChanged(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		try := a.try(a.pending("alice"))
		first := w.issued(try.Complete(w.ctx, user("alice"), byCode))
		w.ok(a.reg.Identities.Register(w.ctx, withRoles("alice", "guests")))
		again := a.live(w.issued(try.Complete(w.ctx, user("alice"), byCode)))
		equal(w, "the repeat", []any{again.ID, again.Identity.Roles}, []any{first.ID, []string{"guests"}})
	})
}
