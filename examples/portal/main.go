// Portal is a small web app on Rollcall, to copy from. It runs two instances that
// share nothing but Redis: log in on one, and the other knows you.
//
//	go run ./examples/portal
//
// instance.go has the set-up and the routes that an app of your own needs.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"github.com/rollcall/rollcall/devredis"
	"github.com/rollcall/rollcall/redisurl"
)

const defaultTimeout = 2 * time.Second

type options struct {
	redis, host, ports, config string
	opTimeout, detectTheft     time.Duration
	bindDevice                 bool
}

func main() {
	var o options
	flag.StringVar(&o.redis, "redis", "", "the `URL` of Redis, such as redis://localhost:6379 (default: an embedded one)")
	flag.StringVar(&o.host, "listen", "127.0.0.1", "the `host` to listen on")
	flag.StringVar(&o.ports, "ports", "8081,8082", "a `list` with a port for each instance; a free one stands in for any that is taken")
	flag.StringVar(&o.config, "config", "", "a `directory` with login.conf, users and groups (default: the demo's)")
	flag.DurationVar(&o.opTimeout, "timeout", defaultTimeout, "how long to wait for each answer from Redis")
	flag.DurationVar(&o.detectTheft, "detect-theft", 5*time.Minute, "the interval between the marks that catch a copied cookie; 0 for none")
	flag.BoolVar(&o.bindDevice, "bind-device", false, "tie each sign-in to its device, where the browser can")
	flag.Parse()
	if flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}

	logging.Disable() // go-redis would repeat what Rollcall logs
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second Ctrl-C does not wait
	if err := run(ctx, o, os.Stdout, slog.Default()); err != nil {
		fmt.Fprintln(os.Stderr, "portal:", err)
		os.Exit(1)
	}
}

// run serves until ctx ends or an instance fails.
func run(ctx context.Context, o options, out io.Writer, logger *slog.Logger) error {
	listeners, err := listen(o.host, o.ports)
	for _, l := range listeners {
		defer l.Close()
	}
	if err != nil {
		return err
	}
	where := redisurl.Redact(o.redis)
	if o.redis == "" {
		embedded, err := devredis.Start(ctx)
		if err != nil {
			return err
		}
		defer embedded.Close()
		o.redis, where = embedded.Options().Addr, "embedded, and gone at exit"
	}
	demo := o.config == ""
	if demo {
		if o.config, err = unpackDemoConfig(); err != nil {
			return err
		}
		defer os.RemoveAll(o.config)
	}

	sites := make([]site, len(listeners))
	for i, l := range listeners {
		sites[i] = site{Name: strconv.Itoa(i + 1), Port: l.Addr().(*net.TCPAddr).Port}
	}
	instances := make([]*instance, len(sites))
	for i, self := range sites {
		var client redis.UniversalClient
		if client, err = redisurl.Connect(ctx, o.redis); err != nil {
			return err
		}
		defer client.Close()
		layout := layout{Self: self, Sites: sites, Demo: demo}
		if instances[i], err = newInstance(client, o, layout, logger.With("instance", self.Name)); err != nil {
			return err
		}
	}
	announce(out, o.host, sites, where, demo)

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results := make(chan error)
	for i, in := range instances {
		go func() { results <- in.serve(ctx, listeners[i]) }()
	}
	for range instances {
		err = errors.Join(err, <-results)
		cancel()
	}
	return err
}

// listen returns the listeners that it has opened, even beside an error.
func listen(host, ports string) ([]net.Listener, error) {
	var listeners []net.Listener
	for port := range strings.SplitSeq(ports, ",") {
		if _, err := strconv.ParseUint(port, 10, 16); err != nil {
			return listeners, fmt.Errorf("--ports: %q is not a port", port)
		}
		l, err := net.Listen("tcp", net.JoinHostPort(host, port))
		if err != nil {
			l, err = net.Listen("tcp", net.JoinHostPort(host, "0"))
		}
		if err != nil {
			return listeners, fmt.Errorf("--listen takes a host without a port: %w", err)
		}
		listeners = append(listeners, l)
	}
	return listeners, nil
}

func announce(out io.Writer, host string, sites []site, redis string, demo bool) {
	everywhere := host == "" || net.ParseIP(host).IsUnspecified()
	if everywhere {
		host = "127.0.0.1"
	}
	var b strings.Builder
	b.WriteString("Rollcall portal\n\n")
	for _, s := range sites {
		fmt.Fprintf(&b, "  Instance %s  %s\n", s.Name, s.URL(host))
	}
	fmt.Fprintf(&b, "  Redis       %s\n", redis)
	if demo {
		b.WriteString(demoLogins)
	}
	if everywhere {
		b.WriteString("\nIt listens on every interface, without TLS.\n")
	}
	fmt.Fprintln(out, b.String()+"\nCtrl-C stops it.")
}
