package registry_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// connect stands in for an app's own Redis.
func connect(cfg registry.Config) (reg *registry.Registry, stop func()) {
	server, err := miniredis.Run()
	check(err)
	client := redis.NewClient(&redis.Options{Addr: server.Addr()})
	reg, err = registry.New(client, cfg)
	check(err)
	return reg, func() {
		client.Close()
		server.Close()
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	ctx := context.Background()
	reg, stop := connect(registry.Config{})
	defer stop()

	// At login, give the token to the client.
	token, _, err := reg.Conversations.Create(ctx, identity.Identity{UserID: "alice", Roles: []string{"editor"}})
	check(err)

	// With each request, on any instance:
	c, err := reg.Conversations.Get(ctx, token)
	check(err)
	fmt.Println(c.Identity.UserID, c.Identity.HasRole("editor"))

	check(reg.Conversations.End(ctx, c.ID))
	_, err = reg.Conversations.Get(ctx, token)
	fmt.Println(errors.Is(err, registry.ErrNotFound))
	// Output:
	// alice true
	// true
}

func ExampleAttr() {
	const cart = registry.Attr[[]string]("cart")
	ctx := context.Background()
	reg, stop := connect(registry.Config{})
	defer stop()

	_, visit, err := reg.Conversations.CreateAnonymous(ctx)
	check(err)
	check(cart.Set(ctx, visit, []string{"tea"}))

	// The cart comes along into the login.
	_, c, err := reg.Conversations.Create(ctx, identity.Identity{UserID: "alice"}, registry.Replacing(visit.ID))
	check(err)

	// Update loses nothing when two requests add an item at once.
	_, err = cart.Update(ctx, c, func(items []string) ([]string, error) { return append(items, "milk"), nil })
	check(err)
	fmt.Println(cart.Get(c))
	// Output: [tea milk] true <nil>
}

func ExampleEndReason() {
	ctx := context.Background()
	reg, stop := connect(registry.Config{MaxPerUser: 1})
	defer stop()

	laptop, _, err := reg.Conversations.Create(ctx, identity.Identity{UserID: "alice"})
	check(err)
	_, _, err = reg.Conversations.Create(ctx, identity.Identity{UserID: "alice"})
	check(err)

	_, err = reg.Conversations.Get(ctx, laptop)
	if reason, _ := registry.EndReason(err); reason == registry.ReasonEvicted {
		fmt.Println("You signed in on another device.")
	}
	// Output: You signed in on another device.
}

// "Sign out my other devices."
func ExampleConversationRegistry_EndUser() {
	ctx := context.Background()
	reg, stop := connect(registry.Config{})
	defer stop()

	var current *registry.Conversation
	for _, name := range []string{"phone", "tablet", "laptop"} {
		_, c, err := reg.Conversations.Create(ctx, identity.Identity{UserID: "alice"}, registry.WithDevice(registry.Device{Name: name}))
		check(err)
		current = c
	}

	ended, err := reg.Conversations.EndUser(ctx, "alice", current.ID)
	check(err)
	left, err := reg.Conversations.List(ctx, "alice")
	check(err)
	fmt.Println(ended, "signed out; left:", left[0].Device.Name)
	// Output: 2 signed out; left: laptop
}

func ExampleConversationRegistry_Rotate() {
	ctx := context.Background()
	reg, stop := connect(registry.Config{})
	defer stop()
	old, _, err := reg.Conversations.Create(ctx, identity.Identity{UserID: "alice"})
	check(err)

	token, err := reg.Conversations.Rotate(ctx, old, time.Minute)
	check(err)
	fmt.Println("send to the client:", token)

	// The old token works until the client has shown the new one, and a minute more.
	// From that first sight on, it cannot be rotated again.
	_, err = reg.Conversations.Get(ctx, token)
	check(err)
	_, err = reg.Conversations.Rotate(ctx, old, time.Minute)
	fmt.Println(errors.Is(err, registry.ErrRotated))
	// Output:
	// send to the client: [redacted]
	// true
}

func ExampleConversationRegistry_Watch() {
	ctx := context.Background()
	reg, stop := connect(registry.Config{})
	defer stop()
	_, c, err := reg.Conversations.Create(ctx, identity.Identity{UserID: "alice"})
	check(err)

	stream, cancel := reg.Conversations.Watch(ctx, c)
	defer cancel()

	// On any instance:
	check(reg.Identities.Unregister(ctx, "alice"))

	<-stream.Done()
	fmt.Println(registry.EndReason(context.Cause(stream)))
	// Output: revoked true
}
