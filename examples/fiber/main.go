// Fiber is a small web app on fiber, with a login, a logout and guarded routes.
//
//	go run ./examples/fiber
//
// Open http://127.0.0.1:8080, and log in as alice or bob with the password "secret".
// Only alice is an admin. The recipe is in app.go.
package main

import (
	"context"
	"flag"
	"log"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/devredis"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

func main() {
	address := flag.String("listen", "127.0.0.1:8080", "the `host:port` to listen on")
	redisURL := flag.String("redis", "", "the `URL` of Redis (default: an embedded one, for development)")
	timeout := flag.Duration("timeout", 2*time.Second, "how long a call waits for Redis")
	flag.Parse()

	client, err := openRedis(*redisURL)
	if err != nil {
		log.Fatal(err)
	}
	reg, err := registry.New(client, registry.Config{OpTimeout: *timeout})
	if err != nil {
		log.Fatal(err)
	}
	a, err := newApp(reg)
	if err != nil {
		log.Fatal(err)
	}
	log.Fatal(a.routes().Listen(*address))
}

func openRedis(url string) (*redis.Client, error) {
	if url == "" {
		return devredis.Start(context.Background())
	}
	options, err := redis.ParseURL(url)
	if err != nil {
		return nil, err
	}
	return redis.NewClient(options), nil
}

// authenticate stands in for your own check of a password, or for a chain of package login.
func authenticate(name, password string) (identity.Identity, bool) {
	roles, known := map[string][]string{"alice": {"admins"}, "bob": nil}[name]
	return identity.Identity{UserID: name, Roles: roles}, known && password == "secret"
}
