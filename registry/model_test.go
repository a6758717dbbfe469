package registry_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// The command line overrides these: -rapid.seed=0 -rapid.checks=2000 searches further.
func init() {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "12", "rapid.steps": "40", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
}

// modelled is what a conversation should be.
type modelled struct {
	login
	user, key      string
	idle, lifetime time.Duration
	created, seen  time.Time
	counter        int
	ended          registry.Reason

	class, tag string
	roles      []string
	ownRoles   bool
	proved     time.Time
	tries      int
	actor      *modelled
	repeat     func() (registry.Token, *registry.Conversation, error) // nil once the token or the roles have changed
}

func (c *modelled) expires() time.Time {
	return c.created.Add(min(c.seen.Sub(c.created)+c.idle, c.lifetime))
}

// machine applies each of its exported methods to a registry and to the model.
type machine struct {
	ctx    context.Context
	cfg    registry.Config
	reg    *registry.Registry
	server *registrytest.Server

	pending []*modelled // not completed, and not in all
	all     []*modelled
	byUse   []*modelled // the idlest first
	byKey   map[string]*modelled
}

var (
	users     = []string{"alice", "bob"}
	anyUser   = rapid.SampledFrom(users)
	anyKey    = rapid.SampledFrom([]string{"key 1", "key 2"})
	anyRoles  = rapid.SampledFrom([][]string{nil, {"users"}, {"admins", "users"}})
	anyTag    = rapid.SampledFrom([]string{"", "acme", "acme eu"})
	anyPolicy = rapid.SampledFrom([]registry.LimitPolicy{registry.EvictIdlest, registry.Reject})
	anyPeriod = rapid.SampledFrom([]time.Duration{10 * time.Minute, 20 * time.Minute, time.Hour})
)

func (m *machine) liveOf(user string) []*modelled {
	return slices.DeleteFunc(slices.Clone(m.byUse), func(c *modelled) bool { return c.user != user || c.ended != "" })
}

func (m *machine) seatsOf(user string) []*modelled {
	return slices.DeleteFunc(m.liveOf(user), func(c *modelled) bool { return c.actor != nil })
}

// live returns those that match, pending logins too.
func (m *machine) live(matches func(*modelled) bool) []*modelled {
	return slices.DeleteFunc(slices.Concat(m.all, m.pending), func(c *modelled) bool { return c.ended != "" || !matches(c) })
}

func (m *machine) pick(t *rapid.T) *modelled {
	if len(m.all) == 0 {
		t.Skip("no conversation yet") // rapid draws another action
	}
	return m.all[len(m.all)-1-rapid.IntRange(0, min(len(m.all)-1, 4)).Draw(t, "age")]
}

func end(c *modelled, reason registry.Reason) {
	if c != nil && c.ended == "" {
		c.ended = reason
	}
}

// answered checks that a call succeeded or gave the reason, as the model says.
func answered(t *rapid.T, c *modelled, err error) bool {
	if reason, _ := registry.EndReason(err); reason != c.ended || (err == nil) != (c.ended == "") {
		t.Fatalf("error = %v; in the model it has ended as %q", err, c.ended)
	}
	return err == nil
}

func agree(t *rapid.T, got *registry.Conversation, want *modelled) {
	n, _, err := counter.Get(got)
	if err != nil || n != want.counter || got.ID != want.ID || got.Identity.UserID != want.user ||
		!got.Created.Equal(want.created) || !got.LastSeen.Equal(want.seen) || !got.Expires.Equal(want.expires()) ||
		!slices.Equal(got.Identity.Roles, want.roles) || !slices.Equal(got.Tags(), strings.Fields(want.tag)) ||
		got.Class() != want.class || !got.AuthenticatedAt().Equal(want.proved) {
		t.Fatalf("got %+v with the counter %d (%v), want %+v", got, n, err, want)
	}
}

// draw returns a conversation that starts now, and the options for that.
func (m *machine) draw(t *rapid.T) (*modelled, []registry.Option) {
	now := m.server.Now()
	c := &modelled{
		user: anyUser.Draw(t, "user"), roles: anyRoles.Draw(t, "roles"), tag: anyTag.Draw(t, "tag"),
		idle: anyPeriod.Draw(t, "idle"), lifetime: 2 * anyPeriod.Draw(t, "lifetime"), created: now, seen: now, proved: now,
	}
	return c, []registry.Option{registry.WithTimeouts(c.idle, c.lifetime), registry.WithTags(strings.Fields(c.tag)...)}
}

func (c *modelled) who() identity.Identity { return identity.Identity{UserID: c.user, Roles: c.roles} }

func (m *machine) Create(t *rapid.T) {
	c, opts := m.draw(t)
	secret := registry.Repeatable(fmt.Sprint("form ", len(m.all)))
	m.logIn(t, c, func(more ...registry.Option) (registry.Token, *registry.Conversation, error) {
		return m.reg.Conversations.Create(m.ctx, c.who(), slices.Concat(opts, more, []registry.Option{secret})...)
	})
}

// logIn draws the terms of a login, and reports whether it was admitted.
func (m *machine) logIn(t *rapid.T, c *modelled, call func(...registry.Option) (registry.Token, *registry.Conversation, error)) bool {
	var opts []registry.Option
	var replaced, evicted []*modelled
	if rapid.Bool().Draw(t, "keyed") {
		c.key = anyKey.Draw(t, "key")
		opts, replaced = append(opts, registry.WithKey(c.key)), append(replaced, m.byKey[c.key])
	}
	if len(m.all) > 0 && rapid.IntRange(0, 3).Draw(t, "replacing") == 3 {
		old := m.pick(t)
		opts, replaced = append(opts, registry.Replacing(old.ID)), append(replaced, old)
	}
	leaves := func(c *modelled) bool { return slices.Contains(replaced, c) || slices.Contains(evicted, c) }
	refused := false
	limit := func(seats []*modelled, n int, policy registry.LimitPolicy) {
		staying := slices.DeleteFunc(slices.Clone(seats), leaves)
		if excess := len(staying) + 1 - n; excess > 0 && policy == registry.EvictIdlest {
			evicted = append(evicted, staying[:excess]...)
		} else if excess > 0 && len(staying) == len(seats) {
			refused = true
		}
	}
	if n := rapid.IntRange(0, 2).Draw(t, "browsers"); n > 0 {
		policy := anyPolicy.Draw(t, "policy")
		c.class, opts = "browser", append(opts, registry.WithLimit("browser", n, policy))
		limit(slices.DeleteFunc(m.seatsOf(c.user), func(c *modelled) bool { return c.class == "" }), n, policy)
	}
	limit(m.seatsOf(c.user), m.cfg.MaxPerUser, m.cfg.OnLimit)

	c.repeat = func() (registry.Token, *registry.Conversation, error) { return call(opts...) }
	var err error
	if c.token, c.Conversation, err = c.repeat(); refused {
		if !errors.Is(err, registry.ErrLimit) {
			t.Fatalf("a login over the limit gave %v", err)
		}
		return false
	}
	must(t, err)
	for _, old := range evicted {
		end(old, registry.ReasonEvicted)
	}
	for _, old := range replaced {
		end(old, registry.ReasonReplaced)
	}
	m.all, m.byUse, m.byKey[c.key] = append(m.all, c), append(m.byUse, c), c
	return true
}

// CreateToo makes logins twice as likely as any other action.
func (m *machine) CreateToo(t *rapid.T) { m.Create(t) }

func (m *machine) used(t *rapid.T, c *modelled, got *registry.Conversation, err error) {
	if !answered(t, c, err) {
		return
	}
	for _, c := range []*modelled{c.actor, c} {
		if now := m.server.Now(); c != nil && now.Sub(c.seen) >= min(c.idle/20, time.Minute) {
			c.seen = now
			m.byUse = append(slices.DeleteFunc(m.byUse, func(other *modelled) bool { return other == c }), c)
		}
	}
	agree(t, got, c)
}

func (m *machine) Get(t *rapid.T) {
	c := m.pick(t)
	got, err := m.reg.Conversations.Get(m.ctx, c.token)
	m.used(t, c, got, err)
}

func (m *machine) Lookup(t *rapid.T) {
	key := anyKey.Draw(t, "key")
	got, err := m.reg.Conversations.Lookup(m.ctx, key)
	if c := m.byKey[key]; c != nil {
		m.used(t, c, got, err)
	} else if !errors.Is(err, registry.ErrNotFound) {
		t.Fatalf("an unused key gave %v", err)
	}
}

func (m *machine) Update(t *rapid.T) {
	if c := m.pick(t); answered(t, c, errOf(counter.Update(m.ctx, c.Conversation, increment))) {
		c.counter++
	}
}

func (m *machine) Rotate(t *rapid.T) {
	c := m.pick(t)
	next, err := m.reg.Conversations.Rotate(m.ctx, c.token, 0)
	if answered(t, c, err) {
		m.retire(t, c, next)
	}
}

func (m *machine) retire(t *rapid.T, c *modelled, next registry.Token) {
	if _, err := m.reg.Conversations.Get(m.ctx, c.token); !errors.Is(err, registry.ErrNotFound) {
		t.Fatalf("the old token gave %v", err)
	}
	c.token, c.repeat = next, nil
}

func (m *machine) End(t *rapid.T) {
	c := m.pick(t)
	must(t, m.reg.Conversations.End(m.ctx, c.ID))
	end(c, registry.ReasonLogout)
}

func (m *machine) EndOthers(t *rapid.T) {
	user, spared := anyUser.Draw(t, "user"), m.pick(t)
	others := m.live(func(c *modelled) bool { return c.user == user && c != spared })
	if n, err := m.reg.Conversations.EndUser(m.ctx, user, spared.ID); err != nil || n != len(others) {
		t.Fatalf("EndUser = %d, %v; want %d", n, err, len(others))
	}
	for _, c := range others {
		end(c, registry.ReasonRevoked)
	}
}

func (m *machine) Wait(t *rapid.T) {
	m.advance(rapid.SampledFrom([]time.Duration{
		time.Minute, 30 * time.Second, 10*time.Minute - time.Millisecond, time.Millisecond, 10 * time.Minute,
	}).Draw(t, "time"))
}

func (m *machine) advance(d time.Duration) {
	m.server.Advance(d)
	for _, c := range slices.Concat(m.all, m.pending) {
		switch {
		case c.expires().After(m.server.Now()):
		case c.expires().Equal(c.created.Add(c.lifetime)):
			end(c, registry.ReasonLifetime)
		default:
			end(c, registry.ReasonIdle)
		}
	}
}

// Check runs after every action.
func (m *machine) Check(t *rapid.T) {
	for _, c := range m.live(func(c *modelled) bool { return c.actor != nil && c.actor.ended != "" }) {
		end(c, registry.ReasonRevoked) // by the list that follows
	}
	for _, user := range users {
		want := m.liveOf(user)
		list, err := m.reg.Conversations.List(m.ctx, user)
		if err != nil || len(list) != len(want) {
			t.Fatalf("%s has %d conversations (%v), want %d", user, len(list), err, len(want))
		}
		for _, c := range want {
			i := slices.IndexFunc(list, func(got *registry.Conversation) bool { return got.ID == c.ID })
			if i < 0 {
				t.Fatalf("%s is not listed", c.ID)
			}
			agree(t, list[i], c)
		}
		if _, err := m.reg.Identities.Get(m.ctx, user); errors.Is(err, registry.ErrNotFound) != (len(m.seatsOf(user)) == 0) {
			t.Fatalf("with %d conversations, the identity of %s gave %v", len(want), user, err)
		}
	}
}

func TestTheRegistryAgreesWithASimpleModel(t *testing.T) {
	_, server := registrytest.New(t, registry.Config{})
	runs := 0
	rapid.Check(t, func(rt *rapid.T) {
		runs++
		m := &machine{ctx: t.Context(), server: server, byKey: map[string]*modelled{}, cfg: registry.Config{
			Prefix: fmt.Sprint("run", runs), Retention: 1000 * time.Hour, OpTimeout: testenv.Patience, Logger: slog.New(slog.DiscardHandler),
			MaxPerUser: rapid.IntRange(1, 3).Draw(rt, "limit"),
			OnLimit:    anyPolicy.Draw(rt, "policy"),
		}}
		m.reg = server.NewRegistry(t, m.cfg)
		m.Create(rt)
		rt.Repeat(rapid.StateMachineActions(m))

		m.advance(3 * time.Hour)
		events := logouts(rt, m.reg, len(m.all)+len(m.pending))
		for _, c := range slices.Concat(m.all, m.pending) {
			if events[c.ID].Reason != c.ended {
				rt.Fatalf("%s was logged out as %q, want %q", c.ID, events[c.ID].Reason, c.ended)
			}
			agree(rt, events[c.ID].Conversation, c)
		}
	})
}
