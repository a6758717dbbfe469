//go:build unix

package faults

import (
	"errors"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/internal/record"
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
	inBody := map[string]int64{
		"proofs": proofsTag, "superseded": supersededTag, "child": childTag, "tries": triesTag,
		"class": classTag, "parent": parentTag, "own roles": ownRolesTag, "tags": tagsTag,
	}
	inHash := []string{"n", "gp", "gi", "g" + record.NamedClass("phone").Pool()}
	for _, field := range slices.AppendSeq(inHash, maps.Keys(inBody)) {
		t.Run(field, func(t *testing.T) {
			ctx := t.Context()
			reg := open(t, d.NewClient(t), registry.Config{Prefix: newUser()})
			var logouts inbox
			listen(t, expiry.Listener{Registry: reg, Logout: logouts.logout})
			// As a count of tries, the first is a negative number, and the second is no number.
			for garbage, refusal := range map[string]error{"\xff\xff\xff\xff\x0f": registry.ErrNoMoreTries, "? %d . " + hugeNumber: registry.ErrDamaged} {
				spoil := setField(field, garbage)
				if tag, ok := inBody[field]; ok {
					spoil = setInBody(tag, garbage)
				}
				user := newUser()
				c, conversations := newCast(t, reg, user), reg.Conversations
				all := []session{c.admin, c.ownRoles, c.pending, c.borrowed}
				for _, s := range all {
					key := keyOf(reg, s.Identity.UserID, "c:"+string(s.ID))
					if field[0] == 'g' {
						key = keyOf(reg, s.Identity.UserID, "u:"+s.Identity.UserID)
					}
					assert.OK(t, spoil(ctx, d.Admin(), key))
				}

				assert.Equal(t, "the pending login opens", assert.ErrorOf(conversations.Get(ctx, c.pending.token)) == nil, false)
				borrowed, _ := conversations.Get(ctx, c.borrowed.token)
				assert.Equal(t, "the impersonation is recent", borrowed.ProvedWithin("", time.Hour), false)
				malformed := slices.Contains([]string{"child", "parent", "class"}, field) || field == "tries" && errors.Is(refusal, registry.ErrDamaged)
				assert.Equal(t, "the impersonation opens", borrowed != nil, !malformed)
				if own, err := conversations.Get(ctx, c.ownRoles.token); field == "proofs" {
					assert.OK(t, err)
					assert.Equal(t, "the login is recent", own.ProvedWithin("", time.Hour), false)
				}
				if field == "tries" {
					assert.Is(t, "a try", assert.ErrorOf(conversations.TryPending(ctx, c.pending.token)), refusal)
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
