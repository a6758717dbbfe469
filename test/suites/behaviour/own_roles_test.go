package behaviour

import (
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

func TestSetIdentityChangesOneConversationAndProvesNothing(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		first := a.loginAs(fullUser("alice"), byPassword, registry.AuthenticatedAt(time.Now().Add(-time.Hour)), registry.WithTags("acme"))
		elsewhere := a.loginAs(fullUser("alice"))
		w.is(errOf2(b.SetIdentity(w.ctx, first.token, user("bob"))), registry.ErrOtherUser)
		who := withTicket("alice", "ignored")
		who.Roles, who.Subject.Methods = []string{"admins"}, []string{"otp"}
		s := w.issued(b.SetIdentity(w.ctx, first.token, who, byCode, registry.AuthenticatedAt(time.Now()), registry.WithAttributes(note.To("switched"))))

		want := identity.Identity{UserID: "alice", Roles: who.Roles, Subject: fullUser("alice").Subject}
		for _, c := range []*registry.Conversation{s.Conversation, a.live(s)} {
			equal(w, "the identity", c.Identity, want)
			equal(w, "what stays", []any{c.ID, c.Expires, c.Methods(), c.AuthenticatedAt()}, []any{first.ID, first.Expires, first.Methods(), first.AuthenticatedAt()})
			holds(w, c, note, "switched")
		}
		equal(w, "the old token's roles", len(a.live(first).Identity.Roles), 0)
		w.is(errOf2(a.SetIdentity(w.ctx, first.token, who)), registry.ErrRotated)
		equal(w, "the other device", a.live(elsewhere).Identity, fullUser("alice"))
		stored, err := a.reg.Identities.Get(w.ctx, "alice")
		w.ok(err)
		equal(w, "the user's roles", stored.Roles, fullUser("alice").Roles)

		a.tagged("acme", s)
		s = w.issued(a.SetIdentity(w.ctx, s.token, who, registry.WithTags("globex")))
		a.tagged("acme")
		a.tagged("globex", s)
		a.live(w.issued(a.SetIdentity(w.ctx, s.token, who, registry.WithTags())))
		a.tagged("globex")
	})
}

func TestAConversationWithRolesOfItsOwnLosesRolesAndGainsNone(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		own, now := withRoles("alice", "admins", "users"), withRoles("alice", "users", "auditors")
		own.Memberships = []identity.Membership{{Type: "*", Group: "/a"}, {Type: "editor", Group: "/b"}, {Type: "manager", Group: "/c"}}
		now.Memberships = []identity.Membership{{Type: "member", Group: "/a"}, {Type: "*", Group: "/b"}, {Type: "member", Group: "/c"}, {Type: "*", Group: "/d"}}
		s, plain := w.issued(a.SetIdentity(w.ctx, a.login("alice").token, own)), a.login("alice")
		w.ok(b.reg.Identities.Register(w.ctx, now))
		want := withRoles("alice", "users")
		want.Memberships = []identity.Membership{{Type: "member", Group: "/a"}, {Type: "editor", Group: "/b"}}
		equal(w, "its rights", a.live(s).Identity, want)
		equal(w, "another's rights", a.live(plain).Identity, now)
		w.ok(b.reg.Identities.Register(w.ctx, own))
		equal(w, "its roles once the user has them back", a.live(s).Identity.Roles, want.Roles)
	})
}

func TestAStepUpDoesNotBringBackARoleThatIsTakenMeanwhile(t *testing.T) {
	everywhere(t, func(w *world) {
		a, admin := w.instance(registry.Config{}), withRoles("alice", "admins")
		s := w.issued(a.SetIdentity(w.ctx, a.login("alice").token, admin))
		b := w.overtaken(1, func() error { return a.reg.Identities.Register(w.ctx, user("alice")) })
		equal(w, "roles", len(a.live(w.issued(b.Reauthenticate(w.ctx, s.token, admin))).Identity.Roles), 0)
		w.ok(a.End(w.ctx, s.ID))
		w.is(errOf(a.reg.Identities.Get(w.ctx, "alice")), registry.ErrNotFound) // she was logged in, so it was not kept
	})
}

func TestAnImpersonationLosesRolesWithItsUserAndGainsNone(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		token, c, err := a.Impersonate(w.ctx, a.login("alice").token, identity.Identity{UserID: "bob", Roles: []string{"readers", "sales"}})
		w.ok(err, a.reg.Identities.Register(w.ctx, identity.Identity{UserID: "bob", Roles: []string{"owners", "readers"}}))
		equal(w, "its roles", a.live(session{c, token}).Identity.Roles, []string{"readers"})
	})
}
