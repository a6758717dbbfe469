//go:build unix

package faults

import (
	"fmt"
	"maps"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

func init() { maps.Copy(writes, changes) }

func (x *loss) issued(token registry.Token, c *registry.Conversation, err error) session {
	x.t.Helper()
	assert.OK(x.t, err)
	return session{c, token}
}

func (x *loss) revoke() error { return assert.ErrorOf(x.other.Conversations.EndUser(x.ctx, x.user)) }

func (x *loss) adopter(reg *registry.Registry) *registry.Adopter {
	x.t.Helper()
	a, err := reg.Conversations.BeginAdoption(x.ctx, time.Hour)
	assert.OK(x.t, err)
	return a
}

func (x *loss) wantTagged(tag string, want int) {
	x.t.Helper()
	n, err := x.other.Conversations.CountTagged(x.ctx, tag)
	assert.OK(x.t, err)
	assert.Equal(x.t, "conversations tagged "+tag, n, want)
}

func (x *loss) wantRoles(s session, want string) {
	x.t.Helper()
	c, err := x.other.Conversations.PeekID(x.ctx, s.ID)
	assert.OK(x.t, err)
	assert.Equal(x.t, "the roles", fmt.Sprint(c.Identity.Roles), want)
}

// changes are the writes that change a conversation.
var changes = map[string]write{
	"Create at the limit of a class": {2, 2, func(x *loss) {
		phone := registry.WithLimit("phone", 1, registry.EvictIdlest)
		first := login(x.t, x.other, x.user, phone)
		x.lose(func() error { return errorOf2(x.other.Conversations.Create(x.ctx, person(x.user), phone)) })
		s := login(x.t, x.lossy, x.user, phone)
		x.wantEnded(first, registry.ReasonEvicted)
		x.wantEnded(s, either(x, "", registry.ReasonEvicted))
		x.wantLive(1)
		x.wantNotices(1)
	}},
	"Create that is repeatable": {1, 1, func(x *loss) {
		form := registry.Repeatable("form")
		x.lose(func() error { return errorOf2(x.other.Conversations.Create(x.ctx, person(x.user), form)) })
		x.wantNote(login(x.t, x.lossy, x.user, form), "first")
		x.wantLive(1)
	}},
	"Create that is a repeat": {3, 2, func(x *loss) {
		form := registry.Repeatable("form")
		first := login(x.t, x.other, x.user, form)
		x.lose(func() error { return assert.ErrorOf(x.other.Conversations.Rotate(x.ctx, first.token, 0)) })
		s := login(x.t, x.lossy, x.user, form)
		assert.Is(x.t, "its token", assert.ErrorOf(x.other.Conversations.Peek(x.ctx, s.token)), either(x, nil, registry.ErrNotFound))
		x.wantLive(1)
	}},
	"Reauthenticate": {1, 1, func(x *loss) {
		old := login(x.t, x.other, x.user)
		x.lose(x.revoke)
		s := x.issued(x.lossy.Conversations.Reauthenticate(x.ctx, old.token, person(x.user)))
		x.wantEnded(s, either(x, "", registry.ReasonRevoked))
		assert.Is(x.t, "the old token", assert.ErrorOf(x.other.Conversations.Peek(x.ctx, old.token)), either(x, nil, registry.ErrNotFound)) // within its grace
	}},
	"SetIdentity": {1, 1, func(x *loss) {
		old := login(x.t, x.other, x.user, registry.WithTags("acme"))
		x.lose(func() error { return x.other.Identities.Register(x.ctx, person(x.user)) })
		s := x.issued(x.lossy.Conversations.SetIdentity(x.ctx, old.token, person(x.user, "admin"), registry.WithTags("globex")))
		x.wantNote(s, "first")
		x.wantRoles(s, either(x, "[admin]", "[]"))
		x.wantTagged("globex", 1)
	}},
	"Identities.Register beside roles of a conversation's own": {1, 1, func(x *loss) {
		s := x.issued(x.other.Conversations.SetIdentity(x.ctx, login(x.t, x.other, x.user).token, person(x.user, "admin", "guest")))
		x.lose(func() error {
			return errorOf2(x.other.Conversations.SetIdentity(x.ctx, s.token, person(x.user, "later")))
		})
		assert.OK(x.t, x.lossy.Identities.Register(x.ctx, person(x.user, "guest")))
		x.wantRoles(s, either(x, "[guest]", "[later]"))
	}},
	"CreatePending": {1, 1, func(x *loss) {
		x.lose(x.revoke)
		p := x.issued(x.lossy.Conversations.CreatePending(x.ctx, person(x.user)))
		assert.Is(x.t, "PeekPending", assert.ErrorOf(x.other.Conversations.PeekPending(x.ctx, p.token)), either(x, nil, registry.ErrNotFound))
	}},
	"TryPending": {1, 1, func(x *loss) {
		p := x.issued(x.other.Conversations.CreatePending(x.ctx, person(x.user)))
		try := func() error { return assert.ErrorOf(x.other.Conversations.TryPending(x.ctx, p.token)) }
		x.lose(try)
		assert.OK(x.t, assert.ErrorOf(x.lossy.Conversations.TryPending(x.ctx, p.token)))
		for range either(x, 4, 3) {
			assert.OK(x.t, try())
		}
		assert.Is(x.t, "the sixth try", try(), registry.ErrNoMoreTries)
	}},
	"Complete": {1, 1, func(x *loss) {
		p := x.issued(x.other.Conversations.CreatePending(x.ctx, person(x.user), registry.WithTags("acme")))
		try, err := x.lossy.Conversations.TryPending(x.ctx, p.token)
		assert.OK(x.t, err)
		x.lose(x.revoke)
		x.wantEnded(x.issued(try.Complete(x.ctx, p.Identity)), either(x, "", registry.ReasonRevoked))
		x.wantLive(either(x, 1, 0))
		x.wantNotices(1)
	}},
	"Impersonate": {2, 2, func(x *loss) {
		admin := login(x.t, x.other, newUser())
		x.lose(func() error { return errorOf2(x.other.Conversations.Impersonate(x.ctx, admin.token, person(x.user))) })
		s := x.issued(x.lossy.Conversations.Impersonate(x.ctx, admin.token, person(x.user)))
		x.wantEnded(s, either(x, "", registry.ReasonReplaced))
		x.wantLive(1)
	}},
	"Adopt": {2, 1, func(x *loss) {
		old, rival := x.adopter(x.lossy), x.adopter(x.other)
		x.lose(func() error { return errorOf2(rival.Adopt(x.ctx, "old", person(x.user))) })
		s := x.issued(old.Adopt(x.ctx, "old", person(x.user)))
		x.wantEnded(s, "")
		x.wantLive(1)
	}},
	"EndUser while sessions are adopted": {1, 1, func(x *loss) {
		old := x.adopter(x.other)
		var later time.Time
		x.lose(func() error {
			later = time.Now().Add(time.Millisecond)
			time.Sleep(time.Until(later) + time.Millisecond) // so that a second run would be later still
			return nil
		})
		assert.OK(x.t, assert.ErrorOf(x.lossy.Conversations.EndUser(x.ctx, x.user)))
		x.overtaking.Lock()
		defer x.overtaking.Unlock()
		assert.Is(x.t, "an earlier login", errorOf2(old.Adopt(x.ctx, "earlier", person(x.user))), registry.ErrNotFound)
		assert.Is(x.t, "a later one", errorOf2(old.Adopt(x.ctx, "later", person(x.user), registry.AuthenticatedAt(later))), either(x, registry.ErrNotFound, nil))
	}},
	"EndTagged": {2, 2, func(x *loss) {
		s := login(x.t, x.other, x.user, registry.WithTags("acme"))
		x.lose(func() error {
			return errorOf2(x.other.Conversations.Create(x.ctx, person(x.user), registry.WithTags("acme")))
		})
		n, err := x.lossy.Conversations.EndTagged(x.ctx, "acme")
		assert.OK(x.t, err)
		assert.Equal(x.t, "the count", n, 1)
		x.wantEnded(s, registry.ReasonRevoked)
		x.wantTagged("acme", either(x, 0, 1))
		x.wantNotices(1)
	}},
	"Pop": {1, 1, func(x *loss) {
		s, theirs := x.pair()
		x.lose(func() error { return note.Set(x.ctx, theirs, "first") })
		got, _, err := note.Pop(x.ctx, s.Conversation)
		assert.OK(x.t, err)
		assert.Equal(x.t, "the value", got, "first")
		x.wantNote(s, either(x, "", "first"))
	}},
}
