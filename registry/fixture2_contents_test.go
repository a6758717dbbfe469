package registry_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// What format 2's fixture holds, and its test must find.

const acme, crowdLimit = "tenant:acme", 33

var (
	// Times of proofs are stored in binary, and so do not move as the fixture is loaded.
	firstProof, secondProof = time.UnixMilli(1_600_000_000_000), time.UnixMilli(1_700_000_000_000)

	secondFactor = []registry.Option{registry.WithMethods("otp"), registry.AuthenticatedAt(secondProof)}
	oddTags      = []string{"\x00 \xff", strings.Repeat("long", 20), acme}
)

// provedAgain is the user as a second login module has them.
func provedAgain(name string) identity.Identity {
	who := fixtureUser(name)
	who.Subject = identity.Subject{Principals: []identity.Principal{{Kind: "device", Name: "phone"}}, Data: map[string]string{"upstream": "second ticket"}}
	return who
}

func switchedUser() identity.Identity {
	who := fixtureUser("switched")
	who.Roles, who.Memberships = []string{"users", "buyers"}, who.Memberships[:1]
	return who
}

func repeatLogin(ctx context.Context, convs *registry.ConversationRegistry) (registry.Token, *registry.Conversation, error) {
	return convs.Create(ctx, fixtureUser("repeated"), registry.Repeatable("form"), registry.WithMethods("pwd"))
}

func completeLogin(ctx context.Context, convs *registry.ConversationRegistry, pending registry.Token) (registry.Token, *registry.Conversation, error) {
	try, err := convs.TryPending(ctx, pending)
	if err != nil {
		return "", nil, err
	}
	return try.Complete(ctx, provedAgain("completed"), slices.Concat(secondFactor, []registry.Option{registry.WithDevice(fixtureDevice)})...)
}

// contents is all that a Conversation tells.
type contents struct {
	Identity                 identity.Identity
	Device                   registry.Device
	Created, AuthenticatedAt time.Time
	Idle, Lifetime           time.Duration
	Methods                  map[string]time.Time
	Class                    string
	Tags, Attributes         []string
	Pending                  bool
	Actor                    registry.Actor
	Cart                     []item
}

func contentsOf(c *registry.Conversation) (contents, error) {
	actor, _ := c.Actor()
	items, _, err := cart.Get(c)
	return contents{
		Identity: c.Identity, Device: c.Device, Created: c.Created, AuthenticatedAt: c.AuthenticatedAt(),
		Idle: c.Expires.Sub(c.LastSeen), Lifetime: c.Lifetime(), Methods: c.Methods(), Class: c.Class(), Tags: c.Tags(),
		Attributes: slices.DeleteFunc(c.AttributeNames(), func(name string) bool { return strings.HasPrefix(name, "rollcall.lock ") }),
		Pending:    c.Pending(), Actor: actor, Cart: items,
	}, err
}

// stored returns the contents of the conversation with that name.
func (h handout) stored(name string) contents {
	created := h.moment("created " + name)
	c := contents{
		Identity: fixtureUser(name), Device: fixtureDevice, Created: created, AuthenticatedAt: created, Idle: 30 * time.Minute,
		Lifetime: 12 * time.Hour, Methods: map[string]time.Time{}, Attributes: []string{"cart"}, Cart: fixtureCart,
	}
	switch name {
	case "classed":
		c.Class, c.Tags, c.Methods["pwd"] = "phone", oddTags, created
	case "proved":
		c.AuthenticatedAt, c.Methods["hwk"], c.Methods["pin"] = firstProof, firstProof, firstProof
	case "unproved":
		c.AuthenticatedAt, c.Methods["pwd"] = time.Time{}, time.Time{}
	case "values":
		for _, v := range fixtureValues {
			c.Attributes = append(c.Attributes, v.name)
		}
		slices.Sort(c.Attributes)
	case "impersonated":
		c.Actor = registry.Actor{UserID: "actor", Conversation: h.tokens["actor"].ID()}
		c.AuthenticatedAt, c.Lifetime = time.Time{}, time.Hour
	case "pending":
		c.Pending, c.Tags, c.Methods["pwd"], c.Idle, c.Lifetime = true, []string{acme}, created, time.Hour, time.Hour
	case "stepped up", "sealed", "completed":
		c.AuthenticatedAt, c.Methods["pwd"], c.Methods["otp"] = secondProof, firstProof, secondProof
		first, second := c.Identity.Subject, provedAgain(name).Subject
		c.Identity.Subject = identity.Subject{
			Principals: slices.Concat(first.Principals, second.Principals), Data: second.Data, Superseded: []map[string]string{first.Data},
		}
	case "switched":
		c.Identity, c.Tags = switchedUser(), []string{acme}
	case "repeated":
		c.Methods["pwd"] = created
	case "stuck", "half done", "failed":
		c.Tags = []string{acme}
	case "queued":
		c.Class, c.Tags = "phone", []string{acme}
	case "expired":
		c.Tags, c.Idle = []string{acme}, 2*time.Second
	}
	if strings.HasPrefix(name, "crowd ") {
		c.Identity, c.Device, c.Attributes, c.Cart = identity.Identity{UserID: "crowd"}, registry.Device{}, nil, nil
	}
	return c
}

// moment returns the time in a note, or else one that is none of the fixture's.
func (h handout) moment(name string) time.Time {
	var ms int64
	_, _ = fmt.Sscan(h.notes[name], &ms)
	return time.UnixMilli(ms)
}
