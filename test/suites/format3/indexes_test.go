package format3_test

import (
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

func TestSeatsAreCounted(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a, ctx := f.appWith(registry.Config{Prefix: plain, MaxPerUser: crowdLimit}), t.Context()
		_, _, err := a.convs.Create(ctx, user("classed"), registry.WithLimit("phone", 1, registry.Reject))
		assert.Is(t, "a second login in a class of one", err, registry.ErrLimit)

		assert.Equal(t, "the crowd's size", len(assert.Must(a.convs.List(ctx, "crowd"))), crowdLimit)
		_, _, err = a.convs.Create(ctx, identity.Identity{UserID: "crowd"})
		assert.OK(t, err)
		a.endedAs(t, "crowd 0", registry.ReasonEvicted)
		a.get(t, "crowd 1")

		assert.OK(t, assert.ErrorOf(a.convs.Register(ctx, "session", user("tokenless"))))
		assert.Equal(t, "the conversations with one key", len(assert.Must(a.convs.List(ctx, "tokenless"))), 1)
	})
}

func TestIdentitiesOpen(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a, ctx := f.app(plain), t.Context()
		// "switched" has roles of its own, and its user has those of the login.
		for _, want := range []identity.Identity{user("absent"), user("long"), user("switched"), withRoles("followed", "users", "admins")} {
			want.Subject = identity.Subject{}
			same(t, want.UserID, assert.Must(a.reg.Identities.Get(ctx, want.UserID)), want)
		}
		for name, want := range map[string][]string{"switched": {"auditors"}, "long": {"auditors", "admins"}} {
			assert.OK(t, a.reg.Identities.Register(ctx, withRoles(name, "auditors", "admins")))
			same(t, "the new roles of "+name, a.get(t, name).Identity.Roles, want)
		}
		f.after(12 * time.Hour)
		assert.Is(t, "an identity after its time", assert.ErrorOf(a.reg.Identities.Get(ctx, "absent")), registry.ErrNotFound)
	})
}

func TestTagsFindTheirConversations(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a, ctx := f.app(plain), t.Context()
		for tag, want := range map[string]int{acme: 1, oddTags[0]: 1, oddTags[1]: 1, "tenant:third": 1, "tenant:first": 0} {
			assert.Equal(t, "the count of "+tag, assert.Must(a.convs.CountTagged(ctx, tag)), want)
		}
		assert.Equal(t, "the ends, with a pending login's", assert.Must(a.convs.EndTagged(ctx, acme)), 2)
		a.endedAs(t, "classed", registry.ReasonRevoked)
	})
}

func TestAnAppFindsItsOwnKey(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		assert.Equal(t, "the value", f.client.Get(t.Context(), f.app(plain).reg.KeyFor("bare", "theme:bare")).Val(), "dark")
	})
}
