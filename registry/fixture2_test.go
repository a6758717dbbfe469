package registry_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/lock"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const (
	format2Path = "testdata/format2.txt"
	// format2Age is how long after it was written the fixture is opened: after a restart.
	format2Age = 5 * time.Second
)

func TestFormat2(t *testing.T) {
	file := readFixture(t, format2Path)
	i := slices.IndexFunc(file, func(words []string) bool { return words[0] == "NOTE" && words[1] == "written" })
	restart := handout{notes: map[string]string{"written": file[i][2]}}.moment("written").Add(format2Age)

	for name, now := range map[string]time.Time{"as it was written": restart, "a century later": restart.AddDate(100, 0, 0)} {
		t.Run(name, func(t *testing.T) {
			m := miniredis.RunT(t)
			m.SetTime(now)
			openFormat2(t, file, clientOf(t, m), now.Sub(restart), func(ctx context.Context) error {
				for ; link.Sleep(ctx, 50*time.Millisecond); m.SetTime(now) {
					now = now.Add(50 * time.Millisecond)
				}
				return nil
			})
		})
	}
	onRealRedis(t, func(t *testing.T, d redistest.Deployment) {
		openFormat2(t, file, d.NewClient(t), time.Since(restart), func(context.Context) error { return nil })
	})
}

// opened is the fixture of format 2, once it is in Redis.
type opened struct {
	handout
	client         redis.UniversalClient
	plain, sealing *registry.Registry
	convs          *registry.ConversationRegistry // of plain
}

// runClock lets a clock that stands still go on, for as long as a lease is waited out.
func openFormat2(t *testing.T, file fixtureFile, client redis.UniversalClient, later time.Duration, runClock func(context.Context) error) {
	f := opened{handout: file.load(t, client, later), client: client}
	f.plain, f.sealing = fixtureRegistries(t, client)
	f.convs = f.plain.Conversations

	// Receipts and holds are soon over.
	t.Run("repeats", f.repeats)
	stopClock := testenv.Background(t, runClock)
	t.Run("holds", f.holds)
	stopClock()

	t.Run("conversations", f.conversations)
	t.Run("lock", f.lock)
	t.Run("adoptions", f.adoptions)
	t.Run("logouts", f.logouts)

	// These end conversations, and so add logouts.
	t.Run("limits", f.limits)
	t.Run("roles", f.roles)
	t.Run("tries", f.tries)
	t.Run("tags", f.tags)
}

// intact checks all that c tells against what was stored under a name.
func (f opened) intact(t *testing.T, name string, c *registry.Conversation) {
	t.Helper()
	if got, err := contentsOf(c); err != nil || !reflect.DeepEqual(got, f.stored(name)) {
		t.Errorf("%s opens as\n%+v, %v; want\n%+v", name, got, err, f.stored(name))
	}
}

func (f opened) get(t *testing.T, name string) *registry.Conversation {
	t.Helper()
	c, err := f.convs.Get(t.Context(), f.tokens[name])
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	return c
}

func (f opened) refused(t *testing.T, name string, want error) {
	t.Helper()
	if _, err := f.convs.Get(t.Context(), f.tokens[name]); !errors.Is(err, want) {
		t.Errorf("%s gave %v, want %v", name, err, want)
	}
}

func (f opened) endedAs(t *testing.T, name string, want registry.Reason) {
	t.Helper()
	_, err := f.convs.Get(t.Context(), f.tokens[name])
	if got, _ := registry.EndReason(err); got != want {
		t.Errorf("%s gave %v, want the reason %q", name, err, want)
	}
}

func (f opened) repeats(t *testing.T) {
	joins := func(name string) func(registry.Token, *registry.Conversation, error) {
		return func(token registry.Token, _ *registry.Conversation, err error) {
			if err != nil || token.ID() != f.tokens[name].ID() {
				t.Errorf("a repeat of %s gave the conversation %q, %v", name, token.ID(), err)
			}
		}
	}
	joins("repeated")(repeatLogin(t.Context(), f.convs))
	joins("completed")(completeLogin(t.Context(), f.convs, f.tokens["completed before"]))
	// That release retired a token in the step that replaced it.
	if _, _, err := f.convs.Reauthenticate(t.Context(), f.tokens["stepped up before"], provedAgain("stepped up"), secondFactor...); !errors.Is(err, registry.ErrRetired) {
		t.Errorf("a step-up with a retired token gave %v", err)
	}
}

// A call that waits for a holder which is gone leaves a record of its last lease.
func (f opened) holds(t *testing.T) {
	ctx := t.Context()
	awaited := func(name string) bool { return keyEnding(t, f.client, ":in:lease:"+f.notes["holder of "+name]) != "" }
	if awaited("held") || awaited("unrecalled") {
		t.Fatal("the inboxes are not as they were left")
	}
	must(t, cart.Set(ctx, f.get(t, "held"), fixtureCart))
	if !awaited("held") {
		t.Error("a write did not wait for the holder")
	}
	if n, err := f.convs.EndUser(ctx, "unrecalled"); n != 0 || err != nil || !awaited("unrecalled") {
		t.Errorf("a revocation gave %d, %v, or did not finish the recall", n, err)
	}
}

func (f opened) conversations(t *testing.T) {
	ctx := t.Context()
	names := []string{
		"classed", "proved", "unproved", "values", "actor", "impersonated", "stepped up", "switched",
		"held", "recalled", "locked", "repeated", "completed",
	}
	for i := 1; i <= crowdLimit; i++ {
		names = append(names, fmt.Sprint("crowd ", i))
	}
	live := map[registry.ID]bool{}
	for _, name := range names {
		f.intact(t, name, f.get(t, name))
		live[f.tokens[name].ID()] = true
	}
	f.intact(t, "repeated", f.get(t, "repeated again"))
	for _, v := range fixtureValues {
		v.check(t, f.get(t, "values"))
	}
	for key, name := range map[string]string{"ticket": "classed", "session": "tokenless"} {
		c, err := f.convs.Lookup(ctx, key)
		must(t, err)
		f.intact(t, name, c)
		live[c.ID] = true
	}
	sealed, err := f.sealing.Conversations.Get(ctx, f.tokens["sealed"])
	must(t, err)
	f.intact(t, "sealed", sealed)
	pending, err := f.convs.PeekPending(ctx, f.tokens["pending"])
	must(t, err)
	f.intact(t, "pending", pending)

	f.refused(t, "sealed", registry.ErrSealed)
	f.refused(t, "pending", registry.ErrNotFound)
	f.refused(t, "completed before", registry.ErrNotFound)
	f.refused(t, "stepped up before", registry.ErrRetired)
	f.refused(t, "switched before", registry.ErrRetired)
	f.endedAs(t, "tombstone", registry.ReasonLogout)

	walked := map[registry.ID]bool{}
	for c, err := range f.convs.All(ctx) {
		if !errors.Is(err, registry.ErrSealed) {
			must(t, err)
			walked[c.ID] = true
		}
	}
	if !maps.Equal(walked, live) {
		t.Errorf("the walk found %v, want %v", walked, live)
	}
}

func (f opened) lock(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	c, nothing := f.get(t, "locked"), func(context.Context, *registry.Conversation) error { return nil }
	if err := lock.Do(ctx, f.plain, c, "refresh", time.Hour, nothing); err == nil {
		t.Error("the lock was free")
	}
	must(t, lock.Do(t.Context(), f.plain, c, "another", time.Hour, nothing))
}

func (f opened) logouts(t *testing.T) {
	reasons := map[string]registry.Reason{
		"stuck": registry.ReasonLogout, "half done": registry.ReasonLogout, "failed": registry.ReasonLogout, "unrecalled": registry.ReasonLogout,
		"queued": registry.ReasonRevoked, "crowd 0": registry.ReasonEvicted, "expired": registry.ReasonIdle,
	}
	for name, reason := range reasons {
		f.endedAs(t, name, reason)
	}
	for _, group := range []struct {
		name, retried string
		finished      []string
	}{{name: "default"}, {"billing", "failed", []string{"stuck", "half done"}}, {name: "chat", retried: "stuck"}} {
		events := groupLogouts(t, f.plain, group.name, len(reasons)-len(group.finished))
		for name, reason := range reasons {
			e, got := events[f.tokens[name].ID()]
			if got == slices.Contains(group.finished, name) {
				t.Errorf("whether %s got the logout of %s is %t", group.name, name, got)
			}
			if !got {
				continue
			}
			f.intact(t, name, e.Conversation)
			attempt := 1
			if name == group.retried {
				attempt = 2
			}
			if e.Reason != reason || e.Attempt != attempt || e.Last != (name != "crowd 0") || e.DataLost || e.At.Before(e.Created) || e.At.After(f.moment("written")) {
				t.Errorf("%s got the logout of %s as %+v", group.name, name, e)
			}
		}
	}
	for name := range reasons { // the last group removes the data
		left, err := f.client.HVals(t.Context(), keyEnding(t, f.client, ":c:"+string(f.tokens[name].ID()))).Result()
		if err != nil || strings.Contains(strings.Join(left, ""), "ticket of") {
			t.Errorf("the Subject of %s is left after its logouts, or %v", name, err)
		}
	}
}

func (f opened) limits(t *testing.T) {
	ctx := t.Context()
	if _, _, err := f.convs.Create(ctx, fixtureUser("classed"), registry.WithLimit("phone", 1, registry.Reject)); !errors.Is(err, registry.ErrLimit) {
		t.Errorf("a second login in a class of one gave %v", err)
	}

	// This user has a stored eviction order.
	must(t, errOf2(newRegistry(t, f.client, registry.Config{MaxPerUser: crowdLimit}).Conversations.Create(ctx, identity.Identity{UserID: "crowd"})))
	f.endedAs(t, "crowd 1", registry.ReasonEvicted)
	f.get(t, "crowd 2")
}

func (f opened) roles(t *testing.T) {
	ctx := t.Context()
	for _, name := range []string{"switched", "proved", "actor"} {
		must(t, f.plain.Identities.Register(ctx, identity.Identity{UserID: name, Roles: []string{"buyers", "admins"}}))
	}
	for name, want := range map[string][]string{"switched": {"buyers"}, "proved": {"buyers", "admins"}} {
		if got := f.get(t, name).Identity.Roles; !slices.Equal(got, want) {
			t.Errorf("after a change of the user's roles, %s has %v, want %v", name, got, want)
		}
	}
	f.endedAs(t, "impersonated", registry.ReasonRevoked)
}

func (f opened) tries(t *testing.T) {
	for i, want := range []error{nil, nil, registry.ErrNoMoreTries} {
		if _, err := f.convs.TryPending(t.Context(), f.tokens["pending"]); !errors.Is(err, want) {
			t.Errorf("try %d gave %v, want %v", 4+i, err, want)
		}
	}
}

func (f opened) tags(t *testing.T) {
	ctx := t.Context()
	for tag, want := range map[string]int{acme: 2, oddTags[0]: 1, oddTags[1]: 1, "tenant:former": 0} {
		if n, err := f.convs.CountTagged(ctx, tag); n != want || err != nil {
			t.Errorf("%q counts %d, %v; want %d", tag, n, err, want)
		}
	}
	if n, err := f.convs.EndTagged(ctx, acme); n != 3 || err != nil {
		t.Errorf("EndTagged gave %d, %v; want two conversations and a pending login", n, err)
	}
	f.endedAs(t, "classed", registry.ReasonRevoked)
	f.endedAs(t, "switched", registry.ReasonRevoked)
	_, err := f.convs.PeekPending(ctx, f.tokens["pending"])
	if reason, _ := registry.EndReason(err); reason != registry.ReasonRevoked {
		t.Errorf("the pending login gave %v", err)
	}
}
