package behaviour

import (
	"context"
	"crypto/sha256"
	"fmt"
	"iter"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// neighbourOfAlice is a user whose keys share a slot with alice's.
var neighbourOfAlice = func() string {
	for i := 0; ; i++ {
		if name := fmt.Sprint("user", i); sha256.Sum256([]byte(name))[0] == sha256.Sum256([]byte("alice"))[0] {
			return name
		}
	}
}()

func collect[T any](seq iter.Seq2[T, error]) ([]T, error) {
	var all []T
	for v, err := range seq {
		if err != nil {
			return all, err
		}
		all = append(all, v)
	}
	return all, nil
}

// spring-session 1646 is this test and all the others, on the Cluster.
func TestALoginIsKnownOnEveryInstanceByTokenKeyIDAndUser(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		device := registry.Device{Name: "laptop", UserAgent: strings.Repeat("Mozilla/5.0 ", 12), Address: "192.0.2.1"}
		before := time.Now().Truncate(time.Millisecond)
		s := a.loginAs(fullUser("alice"), registry.WithKey("ticket"), registry.WithDevice(device), registry.WithAttributes(note.To("hello")))
		if s.Created.Before(before) || s.Created.After(time.Now()) {
			w.Errorf("Created = %v, for a call at %v", s.Created, before)
		}
		byToken, err1 := b.Get(w.ctx, s.token)
		byKey, err2 := b.Lookup(w.ctx, "ticket")
		byID, err3 := b.PeekID(w.ctx, s.ID)
		list, err4 := b.List(w.ctx, "alice")
		w.ok(err1, err2, err3, err4)
		equal(w, "listed", len(list), 1)
		for _, c := range []*registry.Conversation{s.Conversation, byToken, byKey, byID, list[0]} {
			equal(w, "ID", c.ID, s.ID)
			equal(w, "identity", c.Identity, fullUser("alice"))
			equal(w, "device", c.Device, device)
			equal(w, "times", []time.Time{c.Created, c.LastSeen, c.Expires}, []time.Time{s.Created, s.Created, s.Created.Add(30 * time.Minute)})
			holds(w, c, note, "hello")
		}
		w.instance(registry.Config{Prefix: w.prefix + "x"}).ended(s, "")
	})
}

func TestAConversationKeepsItsOwnTimeoutsOnEveryInstance(t *testing.T) {
	everywhere(t, func(w *world) {
		const day, fiftyYears = 24 * time.Hour, 50 * 365 * 24 * time.Hour
		a, hasty := w.instance(registry.Config{}), w.instance(registry.Config{IdleTimeout: time.Millisecond, Lifetime: time.Millisecond})
		for _, tc := range []struct{ idle, lifetime, want time.Duration }{
			{30 * day, 90 * day, 30 * day},
			{30 * day, 0, 12 * time.Hour},
			{0, 10 * time.Minute, 10 * time.Minute},
			{1e9 * time.Millisecond, fiftyYears, 1e9 * time.Millisecond}, // which Lua may write as 1e+09
			{fiftyYears, fiftyYears, fiftyYears},
		} {
			timeouts := registry.WithTimeouts(tc.idle, tc.lifetime)
			for _, s := range []session{a.login(fmt.Sprint(tc), timeouts), a.visit(timeouts)} {
				c, err := hasty.Get(w.ctx, s.token)
				w.ok(err, hasty.End(w.ctx, s.ID))
				equal(w, "the time to its deadline", c.Expires.Sub(c.Created), tc.want)
			}
		}
	})
}

func TestListIsOldestFirstAndLeavesOutWhatHasEnded(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		var want, got []registry.ID
		for range 5 {
			want = append(want, a.login("alice").ID)
		}
		w.ok(a.End(w.ctx, a.login("alice").ID))
		reach(a.login("alice", idlesSoon).Expires)
		list, err := a.List(w.ctx, "alice")
		w.ok(err)
		for _, c := range list {
			got = append(got, c.ID)
		}
		equal(w, "the list", got, want)
		a.lists("nobody")
	})
}

func TestAnAnonymousConversationHasNoIdentityNoLimitAndNoLogout(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{MaxPerUser: 1, OnLimit: registry.Reject})
		kept, left, expired := a.visit(), a.visit(), a.visit(idlesSoon)
		w.ok(note.Set(w.ctx, kept.Conversation, "in the cart"), b.End(w.ctx, left.ID))
		reach(expired.Expires)

		equal(w, "Anonymous", b.live(kept).Anonymous(), true)
		holds(w, b.live(kept), note, "in the cart")
		a.ended(left, registry.ReasonLogout)
		w.is(errOf(a.Get(w.ctx, expired.token)), registry.ErrNotFound)
		equal(w, "identity hashes", w.identityHashes(), nil)
		equal(w, "logouts to come", len(w.awaitingLogout()), 0)
	})
}

func TestALoginCarriesOverAVisitorsAttributesButNeverAUsers(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		visitor := a.visit(registry.WithAttributes(note.To("cart"), counter.To(1), numbered(0).To(0)))
		alice := b.login("alice", registry.Replacing(visitor.ID), registry.WithAttributes(counter.To(2), numbered(0).Unset()))
		a.ended(visitor, registry.ReasonReplaced)
		equal(w, "names", a.live(alice).AttributeNames(), []string{"counter", "note"})
		holds(w, a.live(alice), note, "cart")
		holds(w, a.live(alice), counter, 2)

		bob := b.login("bob", registry.Replacing(alice.ID))
		equal(w, "what bob has of alice's", a.live(bob).AttributeNames(), nil)
		equal(w, "what comes of an ended visit", b.login("carol", registry.Replacing(visitor.ID)).AttributeNames(), nil)
	})
}

func TestAValueOfTheWrongTypeIsAnErrorForThatAttributeAlone(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		s := a.login("alice", registry.WithAttributes(note.To("text"), counter.To(300)))
		c := a.live(s)
		w.mentions(errOf2(registry.Attr[int](note).Get(c)), `"note"`)
		w.mentions(errOf2(registry.Attr[uint8](counter).Get(c)), `"counter"`)
		w.mentions(errOf(registry.Attr[int](note).Update(w.ctx, c, increment)), `"note"`)
		holds(w, a.live(s), note, "text")
		holds(w, a.live(s), counter, 300)
		_, found, err := numbered(0).Get(c)
		w.ok(err)
		equal(w, "an attribute that was never set is found", found, false)
	})
}

func TestWalksFindEveryLiveConversationAndIdentityWithoutKEYS(t *testing.T) {
	everywhere(t, func(w *world) {
		// As a pattern, this prefix would match the other one and not itself.
		a := w.instance(registry.Config{Prefix: w.prefix + `[a]*\`})
		w.instance(registry.Config{Prefix: w.prefix + "a"}).login("another app's")
		sessions := a.loginMany(w.scaled(600))
		var wantUsers, gotUsers []string
		for _, s := range sessions {
			wantUsers = append(wantUsers, s.Identity.UserID)
		}
		sessions = append(sessions, a.login("user0"), a.visit())
		w.ok(a.End(w.ctx, a.login("left").ID))
		reach(a.login("expired", idlesSoon).Expires)

		spy := &commandSpy{}
		walker := w.instanceOn(w.hooked(spy), registry.Config{Prefix: w.prefix + `[a]*\`})
		var found []session
		for c, err := range walker.All(w.ctx) {
			w.ok(err)
			found = append(found, session{Conversation: c})
		}
		equal(w, "conversations", ids(found), ids(sessions))
		for who, err := range walker.reg.Identities.All(w.ctx) {
			w.ok(err)
			gotUsers = append(gotUsers, who.UserID)
		}
		equal(w, "identities", slices.Sorted(slices.Values(gotUsers)), slices.Sorted(slices.Values(wantUsers)))
		for range walker.All(w.ctx) {
			break // which panics if the walk goes on
		}
		equal(w, "SCAN and KEYS were sent", []bool{spy.sent("scan"), spy.sent("keys")}, []bool{true, false})
	})
}

func TestHooksHearOfEachStartAndEachEndOnce(t *testing.T) {
	everywhere(t, func(w *world) {
		var mu sync.Mutex
		started, ended := map[registry.ID]int{}, map[registry.ID][]registry.Notice{}
		a, b := w.pair(registry.Config{
			MaxPerUser: 1,
			OnRegister: func(_ context.Context, c *registry.Conversation) {
				mu.Lock()
				defer mu.Unlock()
				started[c.ID]++
			},
			OnEnd: func(_ context.Context, n registry.Notice) {
				mu.Lock()
				defer mu.Unlock()
				ended[n.ID] = append(ended[n.ID], n)
			},
		})
		var sessions []session
		for _, e := range endings {
			s := e.start(a)
			w.ok(e.end(b, s), a.End(w.ctx, s.ID))
			sessions = append(sessions, s)
		}
		logouts := w.listen(a, b)
		logouts.settle(sessions...)
		logouts.stop()
		for i, s := range sessions {
			equal(w, "calls of OnRegister", started[s.ID], 1)
			equal(w, "calls of OnEnd", ended[s.ID], []registry.Notice{{ID: s.ID, UserID: endings[i].name, Reason: endings[i].reason, Cause: logouts.soFar(s)[0].Cause}})
		}
	})
}

func TestIdentities_RegisterChangesLiveConversationsAndALoginDoesNot(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		long := fullUser("alice")
		long.Roles = []string{strings.Repeat("long", 50)}
		first, second := a.loginAs(long), a.login("alice")
		equal(w, "the older login's identity", b.live(first).Identity, long)
		who, err := b.reg.Identities.Get(w.ctx, "alice")
		w.ok(err)
		equal(w, "the registered identity", who, user("alice"))

		changed := identity.Identity{UserID: "alice", Roles: []string{"auditor"}}
		w.ok(b.reg.Identities.Register(w.ctx, changed))
		equal(w, "the second's identity", a.live(second).Identity, changed)
		changed.Subject = long.Subject
		equal(w, "the first's identity", a.live(first).Identity, changed)

		w.ok(a.End(w.ctx, first.ID), errOf(b.reg.Identities.Get(w.ctx, "alice")), a.End(w.ctx, second.ID))
		w.is(errOf(b.reg.Identities.Get(w.ctx, "alice")), registry.ErrNotFound)
	})
}

func TestIdentities_OneWithoutConversationsIsKeptForOneLifetime(t *testing.T) {
	everywhere(t, func(w *world) {
		const lifetime = 5 * soon
		lasting, brief := w.instance(registry.Config{}).reg.Identities, w.instance(registry.Config{Lifetime: lifetime}).reg.Identities
		start := time.Now().Truncate(time.Millisecond)
		w.ok(lasting.Register(w.ctx, fullUser("alice")), brief.Register(w.ctx, user("bob")))
		testenv.Eventually(w, "the identity to go", func() bool { return errOf(lasting.Get(w.ctx, "bob")) != nil })
		w.is(errOf(lasting.Get(w.ctx, "bob")), registry.ErrNotFound)
		equal(w, "it went early", time.Since(start) < lifetime/2, false) // embedded TTLs are coarse

		who, err := brief.Get(w.ctx, "alice")
		w.ok(err)
		want := fullUser("alice")
		want.Subject = identity.Subject{}
		equal(w, "identity", who, want)
		w.ok(brief.Unregister(w.ctx, "alice"), brief.Unregister(w.ctx, "alice"))
		w.is(errOf(lasting.Get(w.ctx, "alice")), registry.ErrNotFound)
	})
}

func TestAnotherDatabaseIsAnotherRegistry(t *testing.T) {
	on(t, []backend{mini, server}, func(w *world) {
		opts := w.redis.Options()
		opts.DB = 3
		elsewhere := w.instanceOn(redistest.NewClient(w, opts), registry.Config{})
		s := elsewhere.login("alice")
		w.instance(registry.Config{}).ended(s, "")
		logouts := w.listen(elsewhere)
		w.ok(elsewhere.End(w.ctx, s.ID))
		logouts.once(registry.ReasonLogout, s)
	})
}
