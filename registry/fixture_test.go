package registry_test

import (
	"errors"
	"fmt"
	"reflect"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

const (
	fixturePath = "testdata/format1.txt"
	// fixtureAge is how long after the logins the keys were written out.
	fixtureAge = 2 * time.Minute

	cart = registry.Attr[[]item]("cart")
)

type item struct {
	Name  string
	Count int
}

var (
	fixtureStart  = time.UnixMilli(1_800_000_000_000)
	fixtureCart   = []item{{"tea", 2}}
	fixtureDevice = registry.Device{Name: "laptop", UserAgent: "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0", Address: "192.0.2.1"}
)

func fixtureUser(name string) identity.Identity {
	who := identity.Identity{UserID: name, Roles: []string{"users"}, Subject: identity.Subject{
		Principals:  []identity.Principal{{Kind: identity.UserPrincipal, Name: name}},
		Data:        map[string]string{"upstream": "ticket of " + name},
		SingleLogin: name == "key",
	}}
	groups := 3 // which take two fields
	if name == "large" {
		groups = 130 // which take one long field, and two bytes to count
	}
	for i := range groups {
		who.Memberships = append(who.Memberships, identity.Membership{Type: "member", Group: fmt.Sprint("/org/unit/", i)})
	}
	return who
}

func fixtureRegistries(t *testing.T, client redis.UniversalClient) (plain, sealing *registry.Registry) {
	secret, err := codec.NewSecret([]byte("the public secret of the fixture"))
	must(t, err)
	ring, err := codec.NewKeyRing(codec.Key{ID: "1", Secret: secret})
	must(t, err)
	return newRegistry(t, client, registry.Config{}), newRegistry(t, client, registry.Config{KeyRing: ring})
}

func TestFormat1(t *testing.T) {
	t.Run("miniredis", func(t *testing.T) { openFixture(t, clientOf(t, miniredis.RunT(t))) })
	onRealRedis(t, func(t *testing.T, d redistest.Deployment) { openFixture(t, d.NewClient(t)) })
}

func openFixture(t *testing.T, client redis.UniversalClient) {
	ctx, start := t.Context(), time.Now().Add(-fixtureAge).Truncate(time.Millisecond)
	tokens := readFixture(t, fixturePath).load(t, client, start.Sub(fixtureStart)).tokens
	plain, sealing := fixtureRegistries(t, client)
	convs := plain.Conversations
	intact := func(name string, c *registry.Conversation) {
		t.Helper()
		who, device := fixtureUser(name), fixtureDevice
		if name == "anonymous" {
			who, device = identity.Identity{}, registry.Device{}
		}
		items, _, err := cart.Get(c)
		if !reflect.DeepEqual(c.Identity, who) || c.Device != device || !c.Created.Equal(start) || !reflect.DeepEqual(items, fixtureCart) {
			t.Errorf("%s opens as %+v with the cart %v, %v", name, c, items, err)
		}
	}
	endedAs := func(token string, want registry.Reason) {
		t.Helper()
		_, err := convs.Get(ctx, tokens[token])
		if got, _ := registry.EndReason(err); got != want {
			t.Errorf("%s gave %v, want the reason %q", token, err, want)
		}
	}

	for _, tc := range []struct {
		token, user string
		reg         *registry.Registry
	}{
		{"token", "token", plain}, {"key", "key", plain}, {"large", "large", plain}, {"anonymous", "anonymous", plain},
		{"rotated", "rotated", plain}, {"successor", "rotated", plain}, {"encrypted", "encrypted", sealing},
	} {
		c, err := tc.reg.Conversations.Get(ctx, tokens[tc.token])
		must(t, err)
		intact(tc.user, c)
		if !c.LastSeen.After(start) || c.Expires.Sub(c.LastSeen) != 30*time.Minute {
			t.Errorf("%s was not renewed: %+v", tc.token, c)
		}
		must(t, errOf(counter.Update(ctx, c, increment)))
	}
	byKey, err := convs.Lookup(ctx, "ticket")
	must(t, err)
	intact("key", byKey)
	if _, err := convs.Rotate(ctx, tokens["rotated"], 0); !errors.Is(err, registry.ErrRotated) {
		t.Errorf("a second rotation gave %v", err)
	}
	for user, memberships := range map[string]int{"kept": 0, "token": 3, "large": 130} {
		if who, err := plain.Identities.Get(ctx, user); !who.HasRole("users") || len(who.Memberships) != memberships {
			t.Errorf("the identity of %s is %v, %v", user, who, err)
		}
	}

	endedAs("tombstone", registry.ReasonRevoked)
	must(t, errOf(convs.EndUser(ctx, "token")))
	ends := map[string]registry.Reason{"queued": registry.ReasonLogout, "expired": registry.ReasonIdle, "token": registry.ReasonRevoked}
	for name, reason := range ends {
		endedAs(name, reason)
	}
	for _, e := range logouts(t, plain, len(ends)) {
		intact(e.Identity.UserID, e.Conversation)
		if e.Reason != ends[e.Identity.UserID] || !e.Last {
			t.Errorf("%s was logged out as %q, with Last = %t", e.Identity.UserID, e.Reason, e.Last)
		}
	}
}
