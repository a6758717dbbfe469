package devredis_test

import (
	"context"
	"fmt"
	"log"

	"github.com/rollcall/rollcall/devredis"
	"github.com/rollcall/rollcall/registry"
)

func ExampleStart() {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()

	client, err := devredis.Start(ctx) // in production: redis.NewClient, or redisurl.Connect
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	reg, err := registry.New(client, registry.Config{})
	if err != nil {
		log.Fatal(err)
	}

	_, c, err := reg.Conversations.CreateAnonymous(ctx)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(c.Anonymous())
	// Output: true
}
