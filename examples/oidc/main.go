// Oidc logs users in through an OpenID Connect provider, and obeys the provider's
// back-channel logouts on whichever instance they arrive.
//
// Register a client with the redirect URI URL/callback and the back-channel
// logout URI URL/backchannel-logout, then start any number of instances:
//
//	export OIDC_CLIENT_SECRET=...
//	go run ./examples/oidc --issuer https://id.example.com --client-id app \
//		--redis redis://localhost:6379 --listen 127.0.0.1:8083 --url http://127.0.0.1:8083
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/rollcall/rollcall/devredis"
	"github.com/rollcall/rollcall/redisurl"
	"github.com/rollcall/rollcall/registry"
)

func main() {
	s := settings{clientSecret: os.Getenv("OIDC_CLIENT_SECRET")}
	flag.StringVar(&s.issuer, "issuer", "", "the provider's issuer `URL` (required)")
	flag.StringVar(&s.clientID, "client-id", "", "the client's `id` (required); its secret is $OIDC_CLIENT_SECRET")
	flag.StringVar(&s.url, "url", "", "the app's `URL` as browsers see it (default: from --listen)")
	flag.Func("block", "refuse the user with this `subject`; may be repeated", func(subject string) error {
		s.accounts.blocked = append(s.accounts.blocked, subject)
		return nil
	})
	redisURL := flag.String("redis", "", "the `URL` of Redis (default: an embedded one, for one instance)")
	address := flag.String("listen", "127.0.0.1:8083", "the `host:port` to listen on")
	timeout := flag.Duration("timeout", 2*time.Second, "how long to wait for each answer from Redis")
	flag.Parse()
	if s.issuer == "" || s.clientID == "" || flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}

	logging.Disable() // go-redis would repeat what Rollcall logs
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second Ctrl-C does not wait
	if err := run(ctx, s, *redisURL, *address, *timeout); err != nil {
		fmt.Fprintln(os.Stderr, "oidc:", err)
		os.Exit(1)
	}
}

func connect(ctx context.Context, url string) (redis.UniversalClient, error) {
	if url == "" {
		return devredis.Start(ctx)
	}
	return redisurl.Connect(ctx, url)
}

func run(ctx context.Context, s settings, redisURL, address string, timeout time.Duration) error {
	client, err := connect(ctx, redisURL)
	if err != nil {
		return err
	}
	defer client.Close()
	reg, err := registry.New(client, registry.Config{Prefix: "oidc", OpTimeout: timeout})
	if err != nil {
		return err
	}
	l, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	defer l.Close()
	if s.url == "" {
		s.url = "http://" + l.Addr().String()
	}
	a, err := newApp(ctx, reg, s, slog.Default())
	if err != nil {
		return err
	}
	fmt.Println("Open", s.url)

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	server := &http.Server{Handler: a.routes(), ReadHeaderTimeout: 10 * time.Second}
	served := make(chan error, 1)
	go func() {
		defer cancel()
		served <- server.Serve(l)
	}()
	err = a.listener().Run(ctx)

	grace, stop := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
	defer stop()
	if server.Shutdown(grace) != nil {
		server.Close()
	}
	if failure := <-served; !errors.Is(failure, http.ErrServerClosed) {
		return failure
	}
	return err
}
