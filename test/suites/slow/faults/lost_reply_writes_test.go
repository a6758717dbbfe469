//go:build unix

package faults

import (
	"fmt"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// writes has every call that writes. Each user has two seats.
var writes = map[string]write{
	"Create": {1, 1, func(x *loss) {
		x.lose(func() error { return assert.ErrorOf(x.other.Conversations.EndUser(x.ctx, x.user)) })
		s := login(x.t, x.lossy, x.user)
		x.wantLive(either(x, 1, 0))
		x.wantEnded(s, either(x, "", registry.ReasonRevoked))
	}},
	"Create a single login": {1, 1, func(x *loss) {
		who := person(x.user)
		who.Subject.SingleLogin = true
		x.lose(x.loginAgain)
		assert.OK(x.t, errorOf2(x.lossy.Conversations.Create(x.ctx, who)))
		x.wantLive(either(x, 1, 2))
	}},
	"Create at the limit": {3, 3, func(x *loss) {
		first, second := login(x.t, x.other, x.user), login(x.t, x.other, x.user)
		x.lose(x.loginAgain)
		s := login(x.t, x.lossy, x.user)
		x.wantEnded(first, registry.ReasonEvicted)
		x.wantEnded(second, either(x, "", registry.ReasonEvicted))
		x.wantEnded(s, "")
		x.wantNotices(1)
	}},
	"Create replacing": {1, 1, func(x *loss) {
		old := login(x.t, x.other, x.user)
		x.lose(x.loginAgain)
		login(x.t, x.lossy, x.user, registry.Replacing(old.ID))
		x.wantEnded(old, registry.ReasonReplaced)
		x.wantLive(either(x, 1, 2))
		x.wantNotices(1)
	}},
	"Create replacing a visitor": {2, 2, func(x *loss) {
		token, visitor, err := x.other.Conversations.CreateAnonymous(x.ctx, registry.WithAttributes(note.To("cart")))
		assert.OK(x.t, err)
		x.lose(x.loginAgain)
		next, c, err := x.lossy.Conversations.Create(x.ctx, person(x.user), registry.Replacing(visitor.ID))
		assert.OK(x.t, err)
		x.wantEnded(session{visitor, token}, registry.ReasonReplaced)
		x.wantNote(session{c, next}, "cart")
		x.wantNotices(1)
	}},
	"CreateAnonymous": {1, 1, func(x *loss) {
		x.lose(func() error { return assert.ErrorOf(x.other.Conversations.EndAll(x.ctx)) })
		token, c, err := x.lossy.Conversations.CreateAnonymous(x.ctx)
		assert.OK(x.t, err)
		x.wantEnded(session{c, token}, either(x, "", registry.ReasonRevoked))
	}},
	"Register": {2, 2, func(x *loss) {
		assert.OK(x.t, assert.ErrorOf(x.other.Conversations.Register(x.ctx, "key", person(x.user, "first"))))
		x.lose(func() error {
			return assert.ErrorOf(x.other.Conversations.Register(x.ctx, "key", person(x.user, "third")))
		})
		assert.OK(x.t, assert.ErrorOf(x.lossy.Conversations.Register(x.ctx, "key", person(x.user, "second"))))
		c, err := x.other.Conversations.Lookup(x.ctx, "key")
		assert.OK(x.t, err)
		assert.Equal(x.t, "the key's holder", c.Identity.Roles[0], either(x, "second", "third"))
		x.wantLive(1)
		x.wantNotices(1)
	}},
	"Register before the key is pointed": {1, 1, func(x *loss) {
		x.lose(func() error { return assert.ErrorOf(x.other.Conversations.Register(x.ctx, "key", person(x.user))) })
		assert.OK(x.t, assert.ErrorOf(x.lossy.Conversations.Register(x.ctx, "key", person(x.user))))
		assert.OK(x.t, assert.ErrorOf(x.other.Conversations.Lookup(x.ctx, "key")))
		x.wantLive(1)
	}},
	"LookupOrRegister": {2, 1, func(x *loss) {
		var rival registry.ID
		x.lose(func() error {
			c, err := x.other.Conversations.LookupOrRegister(x.ctx, "key", person(x.user))
			if err == nil {
				rival = c.ID
			}
			return err
		})
		c, err := x.lossy.Conversations.LookupOrRegister(x.ctx, "key", person(x.user))
		assert.OK(x.t, err)
		assert.Equal(x.t, "the rival's conversation", x.happened() && rival == c.ID, x.overtaken)
		x.wantLive(1)
	}},
	"Get that renews": {1, 1, func(x *loss) {
		s := login(x.t, x.other, x.user, registry.WithTimeouts(10*time.Second, 0))
		x.lose(func() error { return x.other.Conversations.End(x.ctx, s.ID) })
		var err error
		testenv.Eventually(x.t, "a renewal", func() bool {
			_, err = x.lossy.Conversations.Get(x.ctx, s.token)
			return x.happened()
		})
		assert.Is(x.t, "Get", err, either(x, nil, registry.ErrNotFound))
		x.wantEnded(s, either(x, "", registry.ReasonLogout))
	}},
	"Rotate": {1, 1, func(x *loss) {
		s := login(x.t, x.other, x.user)
		x.lose(func() error { return x.other.Conversations.End(x.ctx, s.ID) })
		next, err := x.lossy.Conversations.Rotate(x.ctx, s.token, 0)
		assert.OK(x.t, err)
		assert.Is(x.t, "the new token", assert.ErrorOf(x.other.Conversations.Peek(x.ctx, next)), either(x, nil, registry.ErrNotFound))
		assert.Is(x.t, "the old token", assert.ErrorOf(x.other.Conversations.Peek(x.ctx, s.token)), registry.ErrNotFound)
	}},
	"Set": {1, 1, func(x *loss) {
		s, theirs := x.pair()
		x.lose(func() error { return note.Set(x.ctx, theirs, "later") })
		assert.OK(x.t, note.Set(x.ctx, s.Conversation, "ours"))
		x.wantNote(s, either(x, "ours", "later"))
	}},
	"Set before an end": {1, 1, func(x *loss) {
		s := login(x.t, x.lossy, x.user)
		x.lose(func() error { return x.other.Conversations.End(x.ctx, s.ID) })
		assert.OK(x.t, note.Set(x.ctx, s.Conversation, "ours"))
		x.wantLive(either(x, 1, 0))
	}},
	"Delete": {1, 1, func(x *loss) {
		s, theirs := x.pair()
		x.lose(func() error { return note.Set(x.ctx, theirs, "later") })
		assert.OK(x.t, note.Delete(x.ctx, s.Conversation))
		x.wantNote(s, either(x, "", "later"))
	}},
	"Apply": {1, 1, func(x *loss) {
		s, theirs := x.pair()
		x.lose(func() error { return note.Set(x.ctx, theirs, "later") })
		assert.OK(x.t, s.Apply(x.ctx, note.To("ours"), left.To(1), right.Unset()))
		x.wantNote(s, either(x, "ours", "later"))
	}},
	"Update": {1, 1, func(x *loss) {
		s, theirs := x.pair()
		x.lose(func() error {
			return assert.ErrorOf(note.Update(x.ctx, theirs, func(old string) (string, error) { return old + " theirs", nil }))
		})
		got, err := note.Update(x.ctx, s.Conversation, func(old string) (string, error) { return old + " ours", nil })
		assert.OK(x.t, err)
		assert.Equal(x.t, "the result", got, "first ours")
		x.wantNote(s, either(x, "first ours", "first ours theirs"))
	}},
	"Update that is changed back": {1, 1, func(x *loss) {
		s, theirs := x.pair()
		x.lose(func() error { return note.Set(x.ctx, theirs, "first") })
		assert.OK(x.t, assert.ErrorOf(note.Update(x.ctx, s.Conversation, func(old string) (string, error) { return old + " ours", nil })))
		x.wantNote(s, either(x, "first ours", "first"))
	}},
	"End": {1, 1, func(x *loss) {
		s := login(x.t, x.other, x.user)
		x.lose(x.loginAgain)
		assert.OK(x.t, x.lossy.Conversations.End(x.ctx, s.ID))
		x.wantEnded(s, registry.ReasonLogout)
		x.wantLive(either(x, 0, 1))
		x.wantNotices(1)
	}},
	"EndOwned": {1, 1, func(x *loss) {
		s := login(x.t, x.other, x.user)
		x.lose(x.loginAgain)
		assert.OK(x.t, x.lossy.Conversations.EndOwned(x.ctx, x.user, s.ID))
		x.wantLive(either(x, 0, 1))
		x.wantNotices(1)
	}},
	"Unregister": {2, 1, func(x *loss) {
		s := login(x.t, x.other, x.user, registry.WithKey("key"))
		x.lose(func() error { return assert.ErrorOf(x.other.Conversations.Register(x.ctx, "key", person(x.user))) })
		c, err := x.lossy.Conversations.Unregister(x.ctx, "key")
		assert.OK(x.t, err)
		assert.Equal(x.t, "the conversation", c.ID, s.ID)
		assert.Is(x.t, "Lookup", assert.ErrorOf(x.other.Conversations.Lookup(x.ctx, "key")), either(x, registry.ErrNotFound, nil))
		x.wantNotices(1)
	}},
	"EndUser": {2, 2, func(x *loss) {
		login(x.t, x.other, x.user)
		login(x.t, x.other, x.user)
		x.lose(x.loginAgain)
		n, err := x.lossy.Conversations.EndUser(x.ctx, x.user)
		assert.OK(x.t, err)
		assert.Equal(x.t, "the count", n, 2)
		x.wantLive(either(x, 0, 1))
		x.wantNotices(2)
	}},
	"EndAll": {2, 2, func(x *loss) {
		s := login(x.t, x.other, x.user)
		x.lose(func() error { return assert.ErrorOf(x.other.Conversations.EndUser(x.ctx, x.user)) })
		n, err := x.lossy.Conversations.EndAll(x.ctx)
		assert.OK(x.t, err)
		assert.Equal(x.t, "the count", n, 1)
		x.wantEnded(s, registry.ReasonRevoked)
		x.wantNotices(1)
	}},
	"Identities.Register": {1, 1, func(x *loss) {
		s := login(x.t, x.other, x.user)
		x.lose(func() error { return x.other.Identities.Register(x.ctx, person(x.user, "guest")) })
		assert.OK(x.t, x.lossy.Identities.Register(x.ctx, person(x.user, "admin")))
		c, err := x.other.Conversations.Peek(x.ctx, s.token)
		assert.OK(x.t, err)
		assert.Equal(x.t, "the roles", fmt.Sprint(c.Identity.Roles), either(x, "[admin]", "[guest]"))
	}},
	"Identities.Register of a user who is away": {1, 1, func(x *loss) {
		x.lose(func() error { return x.other.Identities.Unregister(x.ctx, x.user) })
		assert.OK(x.t, x.lossy.Identities.Register(x.ctx, person(x.user)))
		assert.Is(x.t, "Get", assert.ErrorOf(x.other.Identities.Get(x.ctx, x.user)), either(x, nil, registry.ErrNotFound))
	}},
	"Identities.Unregister": {2, 2, func(x *loss) {
		s := login(x.t, x.other, x.user)
		x.lose(func() error { return x.other.Identities.Register(x.ctx, person(x.user)) })
		assert.OK(x.t, x.lossy.Identities.Unregister(x.ctx, x.user))
		x.wantEnded(s, registry.ReasonRevoked)
		assert.Is(x.t, "Get", assert.ErrorOf(x.other.Identities.Get(x.ctx, x.user)), either(x, registry.ErrNotFound, nil))
		x.wantNotices(1)
	}},
	"the listener's claim":           {1, 1, func(x *loss) { listenOnce(x, 0) }},
	"the listener's word of success": {2, 2, func(x *loss) { listenOnce(x, 0) }},
	"the listener's word of failure": {2, 2, func(x *loss) { listenOnce(x, 1) }},
}
