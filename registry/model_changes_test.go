package registry_test

import (
	"errors"
	"slices"
	"strings"
	"time"

	"pgregory.net/rapid"

	"github.com/rollcall/rollcall/registry"
)

// These actions of the machine change a conversation, or start one that holds no seat.

func (m *machine) Repeat(t *rapid.T) {
	c := m.pick(t)
	if c.repeat == nil || c.ended != "" || m.server.Now().Sub(c.created) >= 30*time.Second {
		t.Skip("it would be a new login")
	}
	token, got, err := c.repeat()
	must(t, err)
	agree(t, got, c)
	c.token = token
}

func (m *machine) Reauthenticate(t *rapid.T) {
	c := m.pick(t)
	next, got, err := m.reg.Conversations.Reauthenticate(m.ctx, c.token, c.who())
	if !refusedAsImpersonation(t, c, err) && answered(t, c, err) {
		c.proved = m.server.Now()
		agree(t, got, c)
		m.succeed(t, c, next)
	}
}

// succeed shows the new token, and lets the old one's grace pass.
func (m *machine) succeed(t *rapid.T, c *modelled, next registry.Token) {
	for _, token := range []registry.Token{c.token, next, c.token} {
		must(t, errOf(m.reg.Conversations.Peek(m.ctx, token)))
	}
	m.advance(10 * time.Second)
	m.retire(t, c, next)
}

func refusedAsImpersonation(t *rapid.T, c *modelled, err error) bool {
	want := c.actor != nil && c.ended == ""
	if errors.Is(err, registry.ErrImpersonating) != want {
		t.Fatalf("error = %v; in the model, it is a live impersonation: %t", err, want)
	}
	return want
}

func (m *machine) endImpersonationBy(actor *modelled, reason registry.Reason) {
	for _, c := range m.live(func(c *modelled) bool { return c.actor == actor }) {
		end(c, reason)
	}
}

func (m *machine) setRoles(c *modelled, roles []string) {
	if !slices.Equal(c.roles, roles) {
		c.roles, c.repeat = roles, nil
		m.endImpersonationBy(c, registry.ReasonRevoked)
	}
}

func (m *machine) SetIdentity(t *rapid.T) {
	c, tag := m.pick(t), anyTag.Draw(t, "tag")
	who := c.who()
	who.Roles = anyRoles.Draw(t, "roles")
	next, got, err := m.reg.Conversations.SetIdentity(m.ctx, c.token, who, registry.WithTags(strings.Fields(tag)...))
	if answered(t, c, err) {
		c.ownRoles, c.tag = true, tag
		m.setRoles(c, who.Roles)
		agree(t, got, c)
		m.succeed(t, c, next)
	}
}

func (m *machine) RegisterIdentity(t *rapid.T) {
	who := m.pick(t).who()
	if len(m.seatsOf(who.UserID)) == 0 {
		t.Skip("the model keeps no identity without a login")
	}
	who.Roles = anyRoles.Draw(t, "roles")
	must(t, m.reg.Identities.Register(m.ctx, who))
	for _, c := range slices.Backward(m.live(func(c *modelled) bool { return c.user == who.UserID })) { // an impersonation before its actor
		m.setRoles(c, slices.DeleteFunc(slices.Clone(who.Roles), func(role string) bool { return c.ownRoles && !slices.Contains(c.roles, role) }))
	}
}

func (m *machine) Impersonate(t *rapid.T) {
	actor := m.pick(t)
	c, opts := m.draw(t)
	var err error
	c.token, c.Conversation, err = m.reg.Conversations.Impersonate(m.ctx, actor.token, c.who(), opts...)
	if !refusedAsImpersonation(t, actor, err) && answered(t, actor, err) {
		m.endImpersonationBy(actor, registry.ReasonReplaced)
		c.actor, c.proved = actor, time.Time{}
		m.all, m.byUse = append(m.all, c), append(m.byUse, c)
	}
}

func (m *machine) CreatePending(t *rapid.T) {
	if len(m.pending) == 16 {
		t.Skip("the model evicts no pending login")
	}
	c, opts := m.draw(t)
	c.idle, c.lifetime = 5*time.Minute, 5*time.Minute
	var err error
	c.token, c.Conversation, err = m.reg.Conversations.CreatePending(m.ctx, c.who(), append(opts, registry.WithTimeouts(0, c.lifetime))...)
	must(t, err)
	m.pending = append(m.pending, c)
}

func (m *machine) TryPending(t *rapid.T) {
	if len(m.pending) == 0 {
		t.Skip("no pending login")
	}
	pending := m.pending[len(m.pending)-1]
	try, err := m.reg.Conversations.TryPending(m.ctx, pending.token)
	if errors.Is(err, registry.ErrNoMoreTries) != (pending.tries == 5 && pending.ended == "") {
		t.Fatalf("after %d tries, the next gave %v", pending.tries, err)
	}
	if errors.Is(err, registry.ErrNoMoreTries) || !answered(t, pending, err) {
		return
	}
	if pending.tries++; rapid.Bool().Draw(t, "wrong code") {
		return
	}
	c, opts := m.draw(t)
	c.user, c.roles, c.tag = pending.user, pending.roles, max(c.tag, pending.tag) // the longer has both
	if m.logIn(t, c, func(more ...registry.Option) (registry.Token, *registry.Conversation, error) {
		return try.Complete(m.ctx, try.Pending.Identity, slices.Concat(opts, more)...)
	}) {
		m.pending = m.pending[:len(m.pending)-1]
	}
}

func (m *machine) Pop(t *rapid.T) {
	c := m.pick(t)
	fresh, err := m.reg.Conversations.Peek(m.ctx, c.token)
	if !answered(t, c, err) {
		return
	}
	if n, found, err := counter.Pop(m.ctx, fresh); err != nil || n != c.counter || found != (n > 0) {
		t.Fatalf("Pop = %d, %t, %v; want %d", n, found, err, c.counter)
	}
	c.counter = 0
}

func (m *machine) CountAndEndTagged(t *rapid.T) {
	tagged := m.live(func(c *modelled) bool { return strings.Contains(c.tag, "eu") })
	want := slices.DeleteFunc(slices.Clone(tagged), func(c *modelled) bool { return slices.Contains(m.pending, c) })
	if n, err := m.reg.Conversations.CountTagged(m.ctx, "eu"); err != nil || n != len(want) {
		t.Fatalf("CountTagged = %d, %v; want %d", n, err, len(want))
	}
	online := slices.DeleteFunc(slices.Clone(users), func(user string) bool { return len(m.seatsOf(user)) == 0 })
	if n, err := m.reg.Conversations.CountUsers(m.ctx); err != nil || n != len(online) {
		t.Fatalf("CountUsers = %d, %v; want %d", n, err, len(online))
	}
	if n, err := m.reg.Conversations.EndTagged(m.ctx, "eu"); err != nil || n != len(tagged) {
		t.Fatalf("EndTagged = %d, %v; want %d", n, err, len(tagged))
	}
	for _, c := range tagged {
		end(c, registry.ReasonRevoked)
	}
}
