package expiry_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

func ExampleListener() {
	server, err := miniredis.Run() // in place of the app's Redis
	if err != nil {
		log.Fatal(err)
	}
	defer server.Close()
	client := redis.NewClient(&redis.Options{Addr: server.Addr()})
	defer client.Close()
	reg, err := registry.New(client, registry.Config{IdleTimeout: 50 * time.Millisecond, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		log.Fatal(err)
	}

	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	const lock = registry.Attr[string]("lock")
	_, _, err = reg.Conversations.Create(ctx, identity.Identity{UserID: "alice"}, registry.WithAttributes(lock.To("report.odt")))
	if err != nil {
		log.Fatal(err)
	}

	listener := expiry.Listener{
		Registry: reg,
		Logout: func(_ context.Context, ended registry.Ended) error {
			defer stop() // an app would go on until it shuts down
			document, _, err := lock.Get(ended.Conversation)
			if err != nil {
				return err // it will come again
			}
			fmt.Printf("%s left (%s): unlock %s\n", ended.Identity.UserID, ended.Reason, document)
			return nil
		},
	}
	if err := listener.Run(ctx); err != nil {
		log.Fatal(err)
	}
	// Output: alice left (idle): unlock report.odt
}
