package registry_test

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

var alice = identity.Identity{UserID: "alice"}

const counter = registry.Attr[int]("counter")

func increment(n int) (int, error) { return n + 1, nil }

type fataler interface {
	Helper()
	Fatal(...any)
}

func must(t fataler, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func errOf[T any](_ T, err error) error          { return err }
func errOf2[T, U any](_ T, _ U, err error) error { return err }

func clientOf(t *testing.T, m *miniredis.Miniredis) redis.UniversalClient {
	return redistest.NewClient(t, &redis.UniversalOptions{Addrs: []string{m.Addr()}})
}

func mentions(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("error = %v, want one that mentions %q", err, want)
	}
}

func TestABadConfigNamesItsField(t *testing.T) {
	m := miniredis.RunT(t)
	client := clientOf(t, m)
	for field, configs := range map[string][]registry.Config{
		"Prefix":          {{Prefix: "{app}"}, {Prefix: "my app"}, {Prefix: "app\n"}},
		"IdleTimeout":     {{IdleTimeout: -time.Minute}, {IdleTimeout: 1800}},
		"Lifetime":        {{Lifetime: -1}, {Lifetime: 1<<63 - 1}},
		"Retention":       {{Retention: -time.Hour}},
		"OpTimeout":       {{OpTimeout: 2}},
		"MaxPerUser":      {{MaxPerUser: -1}, {MaxPerUser: 100_001}},
		"OnLimit":         {{OnLimit: 2}},
		"WaitForReplicas": {{WaitForReplicas: -1}},
		"KeyRing":         {{KeyRing: &codec.KeyRing{}}},
	} {
		for _, cfg := range configs {
			mentions(t, errOf(registry.New(client, cfg)), "Config."+field)
		}
	}
	mentions(t, errOf(registry.New(nil, registry.Config{})), "client")
	mentions(t, errOf(registry.New(wrapper{client}, registry.Config{WaitForReplicas: 1})), "WaitForReplicas")

	must(t, errOf(registry.New(client, registry.Config{})))
	if n := m.TotalConnectionCount(); n > 0 {
		t.Errorf("New made %d connections", n)
	}
}

func TestABadArgumentNamesItsCauseAndStoresNothing(t *testing.T) {
	m, ctx := miniredis.RunT(t), t.Context()
	reg, err := registry.New(clientOf(t, m), registry.Config{})
	must(t, err)
	convs := reg.Conversations
	mentions(t, errOf2(convs.Create(ctx, identity.Identity{})), "CreateAnonymous")
	mentions(t, errOf2(convs.Create(ctx, alice, registry.WithTimeouts(-1, 0))), "idle timeout")
	mentions(t, errOf2(convs.Create(ctx, alice, registry.WithTimeouts(0, 3600))), "lifetime")
	mentions(t, errOf2(convs.Create(ctx, alice, registry.WithKey(""))), "key is empty")
	mentions(t, errOf2(convs.Create(ctx, alice, registry.Replacing("nonsense"))), "Replacing")
	mentions(t, errOf2(convs.Create(ctx, alice, registry.WithAttributes(registry.Attr[chan int]("pipe").To(make(chan int))))), `"pipe"`)
	mentions(t, errOf(convs.Register(ctx, "", alice)), "key is empty")
	mentions(t, errOf(convs.Register(ctx, "one", alice, registry.WithKey("two"))), "second key")
	mentions(t, errOf(convs.Rotate(ctx, "", -time.Second)), "grace")
	mentions(t, errOf(convs.EndUser(ctx, "")), "user ID is empty")
	mentions(t, reg.Identities.Register(ctx, identity.Identity{}), "user ID is empty")
	mentions(t, reg.Identities.Unregister(ctx, ""), "user ID is empty")
	for _, c := range []*registry.Conversation{nil, {}} {
		mentions(t, counter.Set(ctx, c, 1), "Conversation")
		mentions(t, errOf(counter.Update(ctx, c, increment)), "Conversation")
		mentions(t, errOf(convs.Renew(ctx, c)), "Conversation")
		if _, found, err := counter.Get(c); found || err != nil || c.AttributeNames() != nil {
			t.Errorf("%v has attributes, or gives %v", c, err)
		}
	}
	if keys := m.Keys(); len(keys) > 0 {
		t.Errorf("Redis holds %q", keys)
	}
}

func TestAgeAndDeadlinesFollowRedissClock(t *testing.T) {
	reg, server := registrytest.New(t, registry.Config{})
	server.Advance(1000 * time.Hour)
	token, c, err := reg.Conversations.Create(t.Context(), alice)
	must(t, err)
	login := server.Now()
	for !server.Now().Add(29 * time.Minute).After(login.Add(12 * time.Hour)) {
		server.Advance(29 * time.Minute)
		c, err = reg.Conversations.Get(t.Context(), token)
		must(t, err)
	}
	if c.Age() != server.Now().Sub(login) || !c.Expires.Equal(login.Add(12*time.Hour)) {
		t.Errorf("logged in at %v; at %v, Age = %v and Expires = %v", login, server.Now(), c.Age(), c.Expires)
	}
}
