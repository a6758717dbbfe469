// Connect is a small service on connect-go, with a login, a logout, guarded procedures
// and streams that end with their conversation.
//
//	go run ./examples/connect
//	curl --json '{"name": "alice", "password": "secret"}' http://127.0.0.1:8080/example.v1.Accounts/IssueToken
//	curl --json '{}' --oauth2-bearer TOKEN http://127.0.0.1:8080/example.v1.Accounts/WhoAmI
//
// The users are alice and bob, and only alice is an admin. The recipe is in app.go and stream.go.
package main

import (
	"context"
	"flag"
	"log"
	"net/http"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/devredis"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

func main() {
	address := flag.String("listen", "127.0.0.1:8080", "the `host:port` to listen on")
	redisURL := flag.String("redis", "", "the `URL` of Redis (default: an embedded one, for development)")
	flag.Parse()

	client, err := openRedis(*redisURL)
	if err != nil {
		log.Fatal(err)
	}
	reg, err := registry.New(client, registry.Config{})
	if err != nil {
		log.Fatal(err)
	}
	a, err := newApp(reg)
	if err != nil {
		log.Fatal(err)
	}
	server := &http.Server{Addr: *address, Handler: a.routes(), ReadHeaderTimeout: 10 * time.Second, Protocols: new(http.Protocols)}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true) // for gRPC, and for streams in both directions
	log.Print("listening on http://", *address)
	log.Fatal(server.ListenAndServe())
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
