package format3_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

// This file says what the fixture holds. None of its values may change.

// Each prefix is an app of its own.
const (
	plain    = "plain"    // live conversations, and their indexes
	sealed   = "sealed"   // a conversation and a history under a key ring
	logged   = "logged"   // a history without a key ring
	ended    = "ended"    // tombstones, and the logouts of one group
	grouped  = "grouped"  // the logouts of three groups
	flooded  = "flooded"  // an allowance of tombstones that is used up
	cached   = "cached"   // what a cache has left
	moving   = "moving"   // adoptions and revocations
	evicting = "evicting" // revocations on a server that evicts
	web      = "web"      // the logins of httpsession
	vouched  = "vouched"  // the records of openid, under a key ring
)

func configOf(prefix string) registry.Config {
	cfg := registry.Config{Prefix: prefix}
	if prefix == sealed || prefix == vouched {
		secret := assert.Must(codec.NewSecret([]byte("the public secret of the fixture")))
		cfg.KeyRing = assert.Must(codec.NewKeyRing(codec.Key{ID: "1", Secret: secret}))
	}
	return cfg
}

type item struct {
	Name  string
	Count int
}

const (
	cart = registry.Attr[[]item]("cart")
	// A letter is stored in pieces, and a book is too long for that.
	letter, book = registry.Attr[string]("letter"), registry.Attr[string]("book")

	acme, crowdLimit = "tenant:acme", 33
	issuedSecret     = "the secret of an issued token"
)

var (
	items                = []item{{"tea", 2}, {"cup", 1}}
	letterText, bookText = strings.Repeat("Dear Bob, ", 20), strings.Repeat("And so on. ", 100)
	oddTags              = []string{"\x00 \xff", strings.Repeat("long", 20), acme}
	cause                = registry.Cause{By: "operator:carol", Note: "ticket 7"}

	firstProof, secondProof = time.UnixMilli(1_600_000_000_000), time.UnixMilli(1_700_000_000_000)
	secondFactor            = []registry.Option{registry.WithMethods("otp"), registry.AuthenticatedAt(secondProof)}

	laptop = registry.Device{
		Name: "laptop", Address: "192.0.2.1",
		UserAgent: "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
	}
	laptopAway = registry.Device{Name: laptop.Name, UserAgent: laptop.UserAgent, Address: "198.51.100.7"}
	phone      = registry.Device{UserAgent: "Shop/2.1", Address: "2001:db8::1"}
)

func user(name string) identity.Identity {
	return identity.Identity{
		UserID: name, Roles: []string{"users", "buyers"},
		Memberships: []identity.Membership{{Type: "member", Group: "/staff"}, {Type: "manager", Group: "/sales/europe/north/retail"}},
		Subject:     identity.Subject{Principals: []identity.Principal{{Kind: "user", Name: name}}, Data: map[string]string{"upstream": "first ticket"}},
	}
}

func withRoles(name string, roles ...string) identity.Identity {
	who := user(name)
	who.Roles = roles
	return who
}

// provedAgain is the user as a second login module has them.
func provedAgain(name string) identity.Identity {
	who := user(name)
	who.Subject = identity.Subject{Principals: []identity.Principal{{Kind: "device", Name: "phone"}}, Data: map[string]string{"upstream": "second ticket"}}
	return who
}

// usual returns the options that most logins had, and some more.
func usual(more ...registry.Option) []registry.Option {
	return append([]registry.Option{
		registry.WithDevice(laptop), registry.WithAttributes(cart.To(items)), registry.WithMethods("pwd"), registry.AuthenticatedAt(firstProof),
	}, more...)
}

// contents is what a Conversation tells, but for its trail.
type contents struct {
	Identity                 identity.Identity
	Device                   registry.Device
	Created, AuthenticatedAt time.Time
	Idle, Lifetime           time.Duration
	Methods                  map[string]time.Time
	Class                    string
	Tags                     []string
	Pending                  bool
	Actor                    registry.Actor
	Cart                     []item
	Letter, Book             string
}

// intact compares c with what was stored under a name.
func (f *fixture) intact(t *testing.T, name string, c *registry.Conversation) {
	t.Helper()
	got := contents{
		Identity: c.Identity, Device: c.Device, Created: c.Created, AuthenticatedAt: c.AuthenticatedAt(), Idle: c.Expires.Sub(c.LastSeen),
		Lifetime: c.Lifetime(), Methods: c.Methods(), Class: c.Class(), Tags: c.Tags(), Pending: c.Pending(),
	}
	got.Actor, _ = c.Actor()
	var errs [3]error
	got.Cart, _, errs[0] = cart.Get(c)
	got.Letter, _, errs[1] = letter.Get(c)
	got.Book, _, errs[2] = book.Get(c)
	assert.OK(t, errs[:]...)
	same(t, name, got, f.stored(name))
}

func (f *fixture) stored(name string) contents {
	c := contents{
		Identity: user(name), Device: laptop, Created: f.moment("created " + name), AuthenticatedAt: firstProof,
		Idle: 30 * time.Minute, Lifetime: 12 * time.Hour, Methods: map[string]time.Time{"pwd": firstProof}, Cart: items,
	}
	switch name {
	case "bare":
		c = contents{Identity: identity.Identity{UserID: name}, Created: c.Created, AuthenticatedAt: c.Created, Idle: c.Idle, Lifetime: c.Lifetime, Methods: map[string]time.Time{}}
	case "long":
		c.Letter, c.Book = letterText, bookText
	case "classed":
		c.Class, c.Tags = "phone", oddTags
	case "unproved":
		c.AuthenticatedAt, c.Methods["pwd"] = time.Time{}, time.Time{}
	case "single":
		c.Identity.Subject.SingleLogin = true
	case "peeked":
		c.Idle = 2 * time.Minute
	case "expired":
		c.Idle = time.Second
	case "queued":
		c.Tags = []string{acme}
	case "new visitor", "returned visitor", "settled visitor":
		c.Identity, c.AuthenticatedAt, c.Methods = identity.Identity{}, time.Time{}, map[string]time.Time{}
	case "impersonated":
		c.Actor = registry.Actor{UserID: "actor", Conversation: f.id("actor")}
		c.AuthenticatedAt, c.Methods, c.Lifetime = time.Time{}, map[string]time.Time{}, time.Hour
	case "pending":
		c.Pending, c.Tags, c.Idle, c.Lifetime = true, []string{acme}, 5*time.Minute, 5*time.Minute
	case "followed":
		c.Identity.Roles = []string{"users", "admins"}
	case "switched":
		c.Identity.Roles, c.Tags = []string{"users", "auditors"}, []string{"tenant:third"}
	case "stepped up", "sealed", "completed":
		c.AuthenticatedAt, c.Methods["otp"] = secondProof, secondProof
		first, second := c.Identity.Subject, provedAgain(name).Subject
		c.Identity.Subject = identity.Subject{
			Principals: slices.Concat(first.Principals, second.Principals), Data: second.Data, Superseded: []map[string]string{first.Data},
		}
	}
	return c
}
