//go:build unix

package faults

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// crowd is one user with n conversations, on a server that has nothing else.
type crowd struct {
	testing.TB
	server *redistest.Server
	reg    *registry.Registry
	n      int
}

func newCrowd(tb testing.TB, server *redistest.Server, n int) crowd {
	assert.OK(tb, server.Admin().FlushAll(tb.Context()).Err())
	c := crowd{TB: tb, server: server, n: n}
	return c.withLimit(100_000)
}

func (c crowd) withLimit(n int) crowd {
	var err error
	c.reg, err = registry.New(c.server.NewClient(c), registry.Config{MaxPerUser: n, OpTimeout: testenv.Patience, Logger: slog.New(slog.DiscardHandler)})
	assert.OK(c, err)
	return c
}

func (c crowd) login(opts ...registry.Option) {
	assert.OK(c, errorOf2(c.reg.Conversations.Create(c.Context(), person("alice"), opts...)))
}

// fill logs in n times. With ownRoles, each conversation then has SetIdentity.
func (c crowd) fill(who identity.Identity, ownRoles bool, opts ...registry.Option) {
	assert.OK(c, measure.Spread(c.Context(), 32, c.n, func(ctx context.Context, _ int) error {
		token, _, err := c.reg.Conversations.Create(ctx, who, opts...)
		if err == nil && ownRoles {
			return errorOf2(c.reg.Conversations.SetIdentity(ctx, token, who))
		}
		return err
	}))
}

func (c crowd) endUser() {
	n, err := c.reg.Conversations.EndUser(c.Context(), "alice")
	assert.OK(c, err)
	assert.Equal(c, "ended", n, c.n)
}

func (c crowd) logOutAll() {
	var done atomic.Int64
	l := expiry.Listener{Registry: c.reg, Logout: func(context.Context, registry.Ended) error { done.Add(1); return nil }}
	defer testenv.Background(c, l.Run)()
	testenv.Eventually(c, "the logouts", func() bool { return done.Load() >= int64(c.n) })
}

// expire logs in n times, and waits until all have reached their deadline.
func (c crowd) expire(opts ...registry.Option) {
	c.login() // it keeps the index
	c.fill(person("alice"), false, append(opts, brief())...)
	testenv.Eventually(c, "the deadlines", func() bool {
		stats, err := port.Of(c.reg).Stats(c.Context())
		return err == nil && stats.Live == 1
	})
}

func numbered(prefix string, n int) (names []string) {
	for i := range n {
		names = append(names, fmt.Sprint(prefix, i))
	}
	return names
}

var (
	inAClass = registry.WithLimit("api", 100_000, registry.EvictIdlest)
	allTags  = registry.WithTags(numbered("tag", 64)...)
)

// A workload prepares a crowd, and returns the work to be measured.
type workload struct {
	name    string
	prepare func(crowd) (work func())
}

func registering(name string, roles int, ownRoles bool) workload {
	return workload{name, func(c crowd) func() {
		c.fill(person("alice", numbered("role", roles)...), ownRoles)
		return func() {
			assert.OK(c, c.reg.Identities.Register(c.Context(), person("alice", numbered("role", roles-1)...)))
		}
	}}
}

func ending(name string, opts ...registry.Option) workload {
	return workload{name, func(c crowd) func() { c.fill(person("alice"), false, opts...); return c.endUser }}
}

var workloads = []workload{
	registering("Register", 2, false),
	registering("RegisterAfterSetIdentity", 2, true),
	registering("RegisterWith100Roles", 100, false),
	registering("RegisterWith1000Roles", 1000, false),
	ending("EndUser"),
	ending("EndUserInAClass", inAClass),
	ending("EndUserWith64Tags", allTags),
	{"LoginAtTheLimit", func(c crowd) func() {
		c.fill(person("alice"), false)
		c = c.withLimit(c.n)
		return func() { c.login() }
	}},
	{"LoginAtAClassLimit", func(c crowd) func() {
		c.fill(person("alice"), false, inAClass)
		return func() { c.login(registry.WithLimit("api", c.n, registry.EvictIdlest)) }
	}},
	{"LoginAfterALoweredLimit", func(c crowd) func() {
		c.fill(person("alice"), false, inAClass)
		return func() { c.login(registry.WithLimit("api", 1, registry.EvictIdlest)) }
	}},
	{"LoginAfterMassExpiry", func(c crowd) func() {
		c.expire(inAClass)
		return func() { c.login(registry.WithLimit("api", 1, registry.EvictIdlest)) }
	}},
	{"LoginAfterALostOrder", func(c crowd) func() {
		c.fill(person("alice"), false, inAClass)
		assert.Equal(c, "orders lost", c.server.Admin().Del(c.Context(), keyOf(c.reg, "alice", "o:alice")).Val(), 1)
		return func() { c.login(registry.WithLimit("api", c.n, registry.EvictIdlest)) }
	}},
	{"List", func(c crowd) func() {
		c.fill(person("alice"), false)
		return func() { assert.OK(c, assert.ErrorOf(c.reg.Conversations.List(c.Context(), "alice"))) }
	}},
	{"EndTagged", func(c crowd) func() {
		c.fill(person("alice"), false, registry.WithTags("tag"))
		return func() { assert.OK(c, assert.ErrorOf(c.reg.Conversations.EndTagged(c.Context(), "tag"))) }
	}},
	{"EndAll", func(c crowd) func() {
		c.fill(person("alice"), false)
		return func() { assert.OK(c, assert.ErrorOf(c.reg.Conversations.EndAll(c.Context()))) }
	}},
	{"CountUsers", func(c crowd) func() {
		c.fill(person("alice"), false)
		return func() { assert.OK(c, assert.ErrorOf(c.reg.Conversations.CountUsers(c.Context()))) }
	}},
	{"StatsOfABacklog", func(c crowd) func() {
		c.fill(person("alice"), false)
		c.endUser()
		return func() { assert.OK(c, assert.ErrorOf(port.Of(c.reg).Stats(c.Context()))) }
	}},
	{"LogoutsAfterMassExpiry", func(c crowd) func() { c.expire(inAClass); return c.logOutAll }},
	{"LogoutsWith64Tags", func(c crowd) func() { c.expire(allTags); return c.logOutAll }},
	{"WriteOfManyAttributes", func(c crowd) func() {
		_, conv, err := c.reg.Conversations.Create(c.Context(), person("alice"))
		assert.OK(c, err)
		var changes []registry.Change
		for _, name := range numbered("attribute", c.n/5) {
			changes = append(changes, registry.Attr[string](name).To(strings.Repeat("x", 100)))
		}
		return func() {
			assert.OK(c, conv.Apply(c.Context(), changes...))
			assert.OK(c, conv.Apply(c.Context(), changes...))
		}
	}},
	{"LoginWithManyAttributes", func(c crowd) func() {
		var changes []registry.Change
		for _, name := range numbered("attribute", c.n/5) {
			changes = append(changes, registry.Attr[string](name).To(strings.Repeat("x", 100)))
		}
		return func() { c.login(registry.WithAttributes(changes...)) }
	}},
}
