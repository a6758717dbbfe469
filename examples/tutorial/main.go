// Shop is the program of Rollcall's tutorial.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/devredis"
	"github.com/rollcall/rollcall/directory/htpasswd"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/redisurl"
	"github.com/rollcall/rollcall/registry"
)

func main() {
	address := flag.String("listen", "127.0.0.1:8081", "the address to listen on")
	redisURL := flag.String("redis", "", "the URL of a Redis (default: an embedded one)")
	flag.Parse()
	if err := run(*address, *redisURL); err != nil {
		log.Fatal(err)
	}
}

func run(address, redisURL string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	client, err := connect(ctx, redisURL)
	if err != nil {
		return err
	}
	defer client.Close()
	reg, err := registry.New(client, registry.Config{IdleTimeout: 30 * time.Minute})
	if err != nil {
		return err
	}
	sessions, err := httpsession.New(reg, httpsession.Config{InsecureHTTP: true}) // no TLS here
	if err != nil {
		return err
	}
	directory, err := htpasswd.Open(htpasswd.Config{PasswordFile: "users"})
	if err != nil {
		return err
	}
	app := shop{sessions: sessions, users: identity.DirectoryAuthenticator{Directory: directory}}

	socket, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	server := http.Server{Handler: app.routes(), ReadTimeout: time.Minute}
	go func() {
		if err := server.Serve(socket); !errors.Is(err, http.ErrServerClosed) {
			log.Fatal(err)
		}
	}()
	fmt.Println("listening on", socket.Addr())

	listener := expiry.Listener{Registry: reg, Logout: putBack, Timeout: 10 * time.Second, ShutdownTimeout: 5 * time.Second}
	err = listener.Run(ctx) // until Ctrl-C
	return errors.Join(err, server.Shutdown(context.Background()))
}

func connect(ctx context.Context, url string) (redis.UniversalClient, error) {
	if url == "" {
		return devredis.Start(ctx)
	}
	return redisurl.Connect(ctx, url)
}
