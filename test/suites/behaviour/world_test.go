package behaviour

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// soon is a timeout that a test waits out. No test counts on acting before it.
const soon = 100 * time.Millisecond

// stall is how late a call may be in the few tests that must act before a deadline
// and then wait it out. Any other gives a deadline that it must meet [testenv.Patience].
const stall = 5 * time.Second

const (
	note    = registry.Attr[string]("note")
	counter = registry.Attr[int]("counter")
)

var (
	idlesSoon = registry.WithTimeouts(soon, 0)
	diesSoon  = registry.WithTimeouts(0, soon)
)

// world is one test's part of a deployment.
type world struct {
	*testing.T
	ctx    context.Context
	redis  redistest.Deployment
	prefix string
	// raw is for looking behind the API.
	raw    redis.UniversalClient
	log    testenv.Log
	caches caches
}

var worlds atomic.Int64

func newWorld(t *testing.T, d redistest.Deployment) *world {
	// The deadline makes a call that would never return fail its own test.
	ctx, cancel := context.WithTimeout(t.Context(), 4*testenv.Patience)
	t.Cleanup(cancel)
	w := &world{T: t, ctx: ctx, redis: d, prefix: fmt.Sprint("test", worlds.Add(1))}
	w.raw = w.client()
	t.Cleanup(w.tallyCaches)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the library logged:\n%s", &w.log)
		}
	})
	return w
}

func (w *world) client() redis.UniversalClient {
	opts := w.redis.Options()
	opts.ReadTimeout = testenv.Patience
	return redistest.NewClient(w, opts)
}

// scaled returns n, or a tenth of it on miniredis, whose scripts are slow.
func (w *world) scaled(n int) int {
	if _, slow := w.redis.(miniDeployment); slow {
		return n / 10
	}
	return n
}

// instance is one app instance, with a client of its own.
type instance struct {
	*registry.ConversationRegistry
	reg *registry.Registry
	w   *world
}

func (w *world) instance(cfg registry.Config) instance {
	w.Helper()
	cfg.CacheBytes = w.nextCacheBytes()
	in := w.instanceWith(w.client(), cfg)
	if p := w.probe(in.reg); cfg.CacheBytes > 0 {
		w.keepWarm(p)
	}
	return in
}

// instanceOn is for a client that the test watches or breaks, so only the test's own reads fill its cache.
func (w *world) instanceOn(client redis.UniversalClient, cfg registry.Config) instance {
	w.Helper()
	cfg.CacheBytes = w.nextCacheBytes()
	in := w.instanceWith(client, cfg)
	w.probe(in.reg)
	return in
}

// instanceWith has the cache that cfg gives it, whatever the mode.
func (w *world) instanceWith(client redis.UniversalClient, cfg registry.Config) instance {
	w.Helper()
	cfg.Prefix = cmp.Or(cfg.Prefix, w.prefix)
	cfg.OpTimeout = cmp.Or(cfg.OpTimeout, testenv.Patience)
	cfg.Logger = w.log.Logger()
	reg, err := registry.New(client, cfg)
	w.ok(err)
	return instance{reg.Conversations, reg, w}
}

func (w *world) pair(cfg registry.Config) (a, b instance) { return w.instance(cfg), w.instance(cfg) }

// session is a login as its client and its instance know it.
type session struct {
	*registry.Conversation
	token registry.Token
}

func user(id string) identity.Identity { return identity.Identity{UserID: id} }

// fullUser has something in every field.
func fullUser(id string) identity.Identity {
	return identity.Identity{
		UserID:      id,
		Memberships: []identity.Membership{{Type: "manager", Group: "/sales"}, {Type: "*", Group: "/staff"}},
		Roles:       []string{"users", "sales"},
		Subject: identity.Subject{
			Principals: []identity.Principal{{Kind: identity.UserPrincipal, Name: id}},
			Data:       map[string]string{"upstream": "ticket of " + id},
		},
	}
}

func (in instance) login(userID string, opts ...registry.Option) session {
	in.w.Helper()
	return in.loginAs(user(userID), opts...)
}

func (in instance) loginAs(who identity.Identity, opts ...registry.Option) session {
	in.w.Helper()
	return in.w.issued(in.Create(in.w.ctx, who, opts...))
}

// loginMany logs in n users at once.
func (in instance) loginMany(n int, opts ...registry.Option) []session {
	in.w.Helper()
	sessions := make([]session, n)
	in.w.ok(together(n, func(i int) (err error) {
		sessions[i].token, sessions[i].Conversation, err = in.Create(in.w.ctx, user(fmt.Sprint("user", i)), opts...)
		return err
	})...)
	for _, s := range sessions[:min(n, warmedLogins/4)] {
		in.w.warm(s.token)
	}
	return sessions
}

func (in instance) visit(opts ...registry.Option) session {
	in.w.Helper()
	return in.w.issued(in.CreateAnonymous(in.w.ctx, opts...))
}

// live returns the conversation, which must be live, without renewing it.
func (in instance) live(s session) *registry.Conversation {
	in.w.Helper()
	c, err := in.Peek(in.w.ctx, s.token)
	in.w.ok(err)
	equal(in.w, "the conversation that the token opens", c.ID, s.ID)
	in.w.warm(s.token)
	return c
}

// open returns the session as this instance reads it, however short its OpTimeout.
func (in instance) open(s session) session {
	in.w.Helper()
	testenv.Eventually(in.w, "the conversation to open", func() bool {
		c, err := in.Peek(in.w.ctx, s.token)
		s.Conversation = c
		return err == nil
	})
	return s
}

// ended checks that the token no longer opens anything, and is told why.
func (in instance) ended(s session, want registry.Reason) {
	in.w.Helper()
	_, err := in.Get(in.w.ctx, s.token)
	in.w.endedAs(err, want)
}

// lists checks a user's live conversations, in any order.
func (in instance) lists(userID string, want ...session) {
	in.w.Helper()
	list, err := in.List(in.w.ctx, userID)
	in.w.ok(err)
	var got []session
	for _, c := range list {
		got = append(got, session{Conversation: c})
	}
	equal(in.w, fmt.Sprintf("the conversations of %.40q", userID), ids(got), ids(want))
}

func ids(sessions []session) []registry.ID {
	var list []registry.ID
	for _, s := range sessions {
		list = append(list, s.ID)
	}
	slices.Sort(list)
	return list
}
