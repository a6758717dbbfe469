//go:build unix

package faults

import (
	"slices"
	"testing"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

// cast is one user's conversations of each new kind, all tagged with the user's name.
type cast struct{ admin, ownRoles, pending, borrowed session }

func newCast(t *testing.T, reg *registry.Registry, user string) cast {
	t.Helper()
	ctx, tag, who := t.Context(), registry.WithTags(user), person(user, "admin")
	issued := func(token registry.Token, c *registry.Conversation, err error) session {
		t.Helper()
		assert.OK(t, err)
		return session{c, token}
	}
	admin := issued(reg.Conversations.Create(ctx, person(user+" admin", "admin")))
	return cast{
		admin,
		issued(reg.Conversations.SetIdentity(ctx, login(t, reg, user, tag, registry.WithLimit("phone", 1, registry.Reject)).token, who)),
		issued(reg.Conversations.CreatePending(ctx, who, tag)),
		issued(reg.Conversations.Impersonate(ctx, admin.token, who, tag)),
	}
}

func TestFullServerStillTakesRolesAndEndsTags(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.Start(t)
	reg := open(t, d.NewClient(t), registry.Config{})
	conversations, alice, bob := reg.Conversations, newCast(t, reg, "alice"), newCast(t, reg, "bob")
	onMasters(t, d, "CONFIG", "SET", "maxmemory", 1)

	try, err := conversations.TryPending(ctx, alice.pending.token)
	assert.OK(t, err)
	for name, err := range map[string]error{
		"Complete":      errorOf2(try.Complete(ctx, alice.pending.Identity)),
		"CreatePending": errorOf2(conversations.CreatePending(ctx, person("alice"))),
		"Impersonate":   errorOf2(conversations.Impersonate(ctx, alice.admin.token, person("alice"))),
	} {
		if !isOutOfMemory(err) {
			t.Errorf("%s gave %v, want an ErrUnavailable that names maxmemory", name, err)
		}
	}
	assert.OK(t, assert.ErrorOf(conversations.PeekPending(ctx, alice.pending.token)))
	assert.OK(t, errorOf2(note.Pop(ctx, alice.ownRoles.Conversation)))
	assert.OK(t, reg.Identities.Register(ctx, person("alice")))
	assert.OK(t, errorOf2(conversations.SetIdentity(ctx, bob.ownRoles.token, person("bob"))))
	for _, s := range []session{alice.ownRoles, bob.ownRoles} {
		c, err := conversations.PeekID(ctx, s.ID)
		assert.OK(t, err)
		assert.Equal(t, "roles", len(c.Identity.Roles), 0)
	}
	assert.OK(t, reg.Identities.Register(ctx, person("bob admin")))
	assert.OK(t, assert.ErrorOf(conversations.EndTagged(ctx, "alice")))

	var logouts inbox
	listen(t, expiry.Listener{Registry: reg, Logout: logouts.logout})
	for _, s := range []session{alice.ownRoles, alice.pending, alice.borrowed, bob.borrowed} {
		assert.Equal(t, "the reason", logouts.await(t, s.ID).Reason, registry.ReasonRevoked)
	}
	awaitNoBacklog(t, reg)
	assert.Equal(t, "alice's tag index", d.Admin().Exists(ctx, keyOf(reg, "alice", "tags")).Val(), 0)
}

func TestMinimalACLAllowsCountsAndTheLogoutsOfFormat2(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.Start(t)
	minimal, _ := documentedACL(t)
	grant(t, d, minimal)
	reg := open(t, appClient(t, d), registry.Config{})
	alice := newCast(t, reg, "alice")
	users, err := reg.Conversations.CountUsers(ctx)
	assert.OK(t, err)
	assert.Equal(t, "users", users, 2)
	assert.OK(t, assert.ErrorOf(reg.Conversations.EndTagged(ctx, "alice")))
	var logouts inbox
	listen(t, expiry.Listener{Registry: reg, Logout: logouts.logout})
	logouts.await(t, alice.borrowed.ID)
	awaitNoBacklog(t, reg)
	assert.Equal(t, "the tag index", d.Admin().Exists(ctx, keyOf(reg, "alice", "tags")).Val(), 0)
}

func TestDamagedNewFieldsGiveNoRightAndStopNoRevocation(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	for _, field := range []string{"h", "x", "j", "n", "g", "y", "w", "l0", "gp", "gi", "gccGhvbmU"} {
		t.Run(field, func(t *testing.T) {
			ctx := t.Context()
			reg := open(t, d.NewClient(t), registry.Config{Prefix: newUser()})
			var logouts inbox
			listen(t, expiry.Listener{Registry: reg, Logout: logouts.logout})
			for _, garbage := range []string{"\xff\xff\xff\xff\x0f", "? %d . " + hugeNumber} {
				user := newUser()
				c, conversations := newCast(t, reg, user), reg.Conversations
				all := []session{c.admin, c.ownRoles, c.pending, c.borrowed}
				for _, s := range all {
					key := keyOf(reg, s.Identity.UserID, "c:"+string(s.ID))
					if len(field) > 1 && field[0] == 'g' {
						key = keyOf(reg, s.Identity.UserID, "u:"+s.Identity.UserID)
					}
					assert.OK(t, setField(field, garbage)(ctx, d.Admin(), key))
				}

				assert.Equal(t, "the pending login opens", assert.ErrorOf(conversations.Get(ctx, c.pending.token)) == nil, false)
				borrowed, _ := conversations.Get(ctx, c.borrowed.token)
				assert.Equal(t, "the impersonation is recent", borrowed.ProvedWithin("", time.Hour), false)
				assert.Equal(t, "the impersonation opens", borrowed != nil, !slices.Contains([]string{"j", "y", "g"}, field))
				if own, err := conversations.Get(ctx, c.ownRoles.token); field == "h" {
					assert.OK(t, err)
					assert.Equal(t, "the login is recent", own.ProvedWithin("", time.Hour), false)
				}
				if field == "n" {
					assert.Is(t, "a try", assert.ErrorOf(conversations.TryPending(ctx, c.pending.token)), registry.ErrNoMoreTries)
				}
				assert.OK(t, reg.Identities.Register(ctx, person(user)))
				assert.OK(t, assert.ErrorOf(conversations.EndTagged(ctx, user)))
				assert.OK(t, assert.ErrorOf(conversations.EndUser(ctx, user+" admin")))
				for _, s := range all {
					logouts.await(t, s.ID)
				}
				awaitNoBacklog(t, reg)
				assert.Equal(t, "the tag index", d.Admin().Exists(ctx, keyOf(reg, user, "tags")).Val(), 0)
			}
		})
	}
}
