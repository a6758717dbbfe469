package registry_test

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/lock"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

var writeFixture = flag.Bool("write-fixture", false, "write "+format2Path+", which must not exist")

// writer fills a real Redis through the public API.
type writer struct {
	t              *testing.T
	ctx            context.Context
	server         *redistest.Server
	plain, sealing *registry.Registry
	convs          *registry.ConversationRegistry // of plain
	out            bytes.Buffer
}

func writeFormat2(t *testing.T) {
	if _, err := os.Stat(format2Path); !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(format2Path, "exists, and a fixture is never written over; see testdata/README.md")
	}
	w := &writer{t: t, ctx: t.Context(), server: redistest.Start(t)}
	w.plain, w.sealing = fixtureRegistries(t, w.server.NewClient(t))
	w.convs = w.plain.Conversations
	fmt.Fprintln(&w.out, "# Format 2. See README.md.")

	w.groups() // first: no listener runs later, so each later end waits for every group
	w.adoptions()
	w.logins()
	w.changes()
	w.crowd()
	w.holds()
	w.lock()
	w.expired()
	w.repeats() // last: their receipts are soon gone

	admin := w.server.Admin()
	testenv.Eventually(t, "the keys that would not outlive a restart to expire", func() bool {
		return !slices.ContainsFunc(admin.Keys(w.ctx, "*").Val(), func(key string) bool {
			ttl := admin.PTTL(w.ctx, key).Val()
			return ttl != -1 && ttl < format2Age
		})
	})
	w.note("written", admin.Time(w.ctx).Val().UnixMilli())
	dump(t, admin, &w.out)
	must(t, os.WriteFile(format2Path, w.out.Bytes(), 0o644))
}

func (w *writer) note(name string, value any) {
	fmt.Fprintf(&w.out, "NOTE %q %q\n", name, fmt.Sprint(value))
}

// keep returns a function that takes what a login returns, and records it under a name.
func (w *writer) keep(name string) func(registry.Token, *registry.Conversation, error) login {
	return func(token registry.Token, c *registry.Conversation, err error) login {
		w.t.Helper()
		must(w.t, err)
		fmt.Fprintf(&w.out, "TOKEN %q %q\n", name, string(token))
		w.note("created "+name, c.Created.UnixMilli())
		return login{token, c}
	}
}

// usual adds what most of the fixture's conversations have.
func usual(opts ...registry.Option) []registry.Option {
	return append(opts, registry.WithDevice(fixtureDevice), registry.WithAttributes(cart.To(fixtureCart)))
}

// create logs in the user of that name.
func (w *writer) create(name string, opts ...registry.Option) login {
	w.t.Helper()
	return w.keep(name)(w.convs.Create(w.ctx, fixtureUser(name), usual(opts...)...))
}

// mortal returns another instance, and a function that cuts it off from Redis as a crash would.
func (w *writer) mortal(cfg registry.Config) (_ *registry.Registry, crash func()) {
	client := redis.NewUniversalClient(w.server.Options())
	cfg.Logger = slog.New(slog.DiscardHandler)
	reg, err := registry.New(client, cfg)
	must(w.t, err)
	return reg, func() { must(w.t, client.Close()) }
}

// field returns what a field has in the one hash whose key ends so, or "".
func (w *writer) field(keyEnd, name string) string {
	keys := w.server.Admin().Keys(w.ctx, "*:"+keyEnd).Val()
	if len(keys) != 1 {
		return ""
	}
	return w.server.Admin().HGet(w.ctx, keys[0], name).Val()
}

// groups leaves a logout at each stage of its way to three groups.
func (w *writer) groups() {
	t, ctx := w.t, w.ctx
	end := func(name string) registry.ID {
		id := w.create(name, registry.WithTags(acme)).ID
		must(t, w.convs.End(ctx, id))
		return id
	}
	end("tombstone")
	logouts(t, w.plain, 1)
	for _, group := range []string{"billing", "chat"} {
		l := expiry.Listener{Registry: w.plain, Group: group, Logout: func(context.Context, registry.Ended) error { return nil }}
		must(t, l.Enrol(ctx))
	}

	stuck := end("stuck")
	doomed, crash := w.mortal(registry.Config{})
	running, stop := context.WithCancel(ctx)
	chat := expiry.Listener{Registry: doomed, Group: "chat", Lease: 3 * time.Second, Logout: func(context.Context, registry.Ended) error {
		<-running.Done()
		return nil
	}}
	go func() { _ = chat.Run(running) }()
	testenv.Eventually(t, "the handler to be stuck", func() bool { return strings.Contains(w.field("queue:chat", string(stuck)+"stuck"), "!") })
	crash()
	stop()

	end("half done")
	groupLogouts(t, w.plain, "billing", 2)

	end("failed")
	running, stop = context.WithCancel(ctx)
	billing := expiry.Listener{Registry: w.plain, Group: "billing", Logout: func(context.Context, registry.Ended) error {
		stop()
		return errors.New("the service is down")
	}}
	must(t, billing.Run(running))

	must(t, errOf(w.convs.EndUser(ctx, w.create("queued", registry.WithTags(acme), registry.WithLimit("phone", 1, registry.Reject)).Identity.UserID)))
}

func (w *writer) logins() {
	t, ctx := w.t, w.ctx
	w.create("classed", registry.WithLimit("phone", 1, registry.Reject), registry.WithTags(oddTags...), registry.WithKey("ticket"), registry.WithMethods("pwd"))
	w.create("proved", registry.AuthenticatedAt(firstProof), registry.WithMethods("hwk", "pin"))
	w.create("unproved", registry.AuthenticatedAt(time.Time{}), registry.WithMethods("pwd"))
	w.create("values", registry.WithAttributes(storedValues()...))
	tokenless, err := w.convs.Register(ctx, "session", fixtureUser("tokenless"), usual()...)
	must(t, err)
	w.note("created tokenless", tokenless.Created.UnixMilli())

	w.keep("impersonated")(w.convs.Impersonate(ctx, w.create("actor").token, fixtureUser("impersonated"), usual()...))

	pending := w.keep("pending")(w.convs.CreatePending(ctx, fixtureUser("pending"),
		usual(registry.WithTags(acme), registry.WithMethods("pwd"), registry.WithTimeouts(0, time.Hour))...))
	for range 3 {
		must(t, errOf(w.convs.TryPending(ctx, pending.token)))
	}
}

// changes replaces tokens, and keeps those from before.
func (w *writer) changes() {
	for name, reg := range map[string]*registry.Registry{"stepped up": w.plain, "sealed": w.sealing} {
		before := w.keep(name + " before")(reg.Conversations.Create(w.ctx, fixtureUser(name), usual(firstFactor...)...))
		w.keep(name)(reg.Conversations.Reauthenticate(w.ctx, before.token, provedAgain(name), secondFactor...))
	}
	before := w.keep("switched before")(w.convs.Create(w.ctx, fixtureUser("switched"), usual(registry.WithTags("tenant:former"))...))
	w.keep("switched")(w.convs.SetIdentity(w.ctx, before.token, switchedUser(), registry.WithTags(acme)))
}

// crowd takes a user with many conversations past the limit, which leaves an eviction order.
func (w *writer) crowd() {
	reg := newRegistry(w.t, w.server.NewClient(w.t), registry.Config{MaxPerUser: crowdLimit})
	for i := range crowdLimit + 1 {
		w.keep(fmt.Sprint("crowd ", i))(reg.Conversations.Create(w.ctx, identity.Identity{UserID: "crowd"}))
	}
}

// holds leaves the holds of caches that have crashed.
func (w *writer) holds() {
	t, ctx := w.t, w.ctx
	hold := func(name string) login {
		l := w.create(name)
		cached, crash := w.mortal(registry.Config{CacheBytes: 1 << 20, OpTimeout: 400 * time.Millisecond}) // for a short lease
		testenv.Eventually(t, "a hold", func() bool {
			_, _ = cached.Conversations.Get(ctx, l.token)
			return w.field("c:"+string(l.ID), "q") != ""
		})
		crash()
		w.note("holder of "+name, strings.Fields(w.field("c:"+string(l.ID), "q"))[1])
		return l
	}
	hold("held")

	recalled := hold("recalled")
	testenv.Eventually(t, "the inboxes to expire", func() bool { return len(w.server.Admin().Keys(ctx, "*}:in:*").Val()) == 0 })
	other, crash := w.mortal(registry.Config{})
	c, err := other.Conversations.Get(ctx, recalled.token)
	must(t, err)
	must(t, cart.Set(ctx, c, fixtureCart)) // which marks the holder's as closed
	crash()

	// This instance never hears that Redis has run its script.
	proxy := redistest.StartProxy(t, w.server)
	dying, die := context.WithCancel(ctx)
	id, lost := hold("unrecalled").ID, proxy.DropReply(redistest.Command("EVAL", "EVALSHA"), proxy.Blackhole)
	go func() { <-lost; die() }()
	if err := newRegistry(t, proxy.NewClient(t), registry.Config{}).Conversations.End(dying, id); err == nil {
		t.Fatal("the recall was finished")
	}
}

func (w *writer) lock() {
	reg, crash := w.mortal(registry.Config{})
	must(w.t, lock.Do(w.ctx, reg, w.create("locked").Conversation, "refresh", time.Hour, func(context.Context, *registry.Conversation) error {
		crash()
		return nil
	}))
}

// expired is last read without a renewal, and reaches its deadline with no listener.
func (w *writer) expired() {
	l := w.create("expired", registry.WithTags(acme), registry.WithTimeouts(2*time.Second, 0))
	testenv.Eventually(w.t, "a check of the seat", func() bool {
		must(w.t, errOf(w.convs.Peek(w.ctx, l.token)))
		return w.field("c:"+string(l.ID), "v") != ""
	})
}

func (w *writer) repeats() {
	w.create("repeated", registry.Repeatable("form"), registry.WithMethods("pwd"))
	w.keep("repeated again")(repeatLogin(w.ctx, w.convs))

	pending := w.keep("completed before")(w.convs.CreatePending(w.ctx, fixtureUser("completed"), usual(firstFactor...)...))
	w.keep("completed")(completeLogin(w.ctx, w.convs, pending.token))
}
