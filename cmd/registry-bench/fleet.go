package main

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/cmd/registry-bench/netsim"
	"github.com/rollcall/rollcall/devredis"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/store"
	"github.com/rollcall/rollcall/redisurl"
	"github.com/rollcall/rollcall/registry"
)

// opTimeout is zero, for the registry's default. Tests raise it, as they share the cores with others.
var opTimeout time.Duration

// fleet is the app instances of one run, and the Redis that they share.
type fleet struct {
	options
	url, name, prefix string
	ledger            *ledger
	log               *slog.Logger
	progress          io.Writer

	stopServer    func() // nil with --redis
	clients       []redis.UniversalClient
	registries    []*registry.Registry
	listening     context.Context
	stopListening context.CancelFunc
	listeners     sync.WaitGroup
	flooding      atomic.Bool // the mix goes on until the flood is over
}

func openFleet(ctx context.Context, opts options, progress io.Writer) (_ *fleet, err error) {
	progress = &lockedWriter{w: progress}
	f := &fleet{
		options: opts, url: opts.redis, name: redisurl.Redact(opts.redis), progress: progress,
		prefix: "registry-bench-" + strings.ToLower(rand.Text()[:8]), ledger: newLedger(opts.groups),
		log: slog.New(slog.NewTextHandler(progress, &slog.HandlerOptions{Level: slog.LevelWarn})),
	}
	f.listening, f.stopListening = context.WithCancel(context.WithoutCancel(ctx))
	defer func() {
		if err != nil {
			_ = f.close()
		}
	}()
	if opts.redis == "" {
		var serving context.Context
		serving, f.stopServer = context.WithCancel(context.WithoutCancel(ctx)) // a report follows Ctrl-C
		client, err := devredis.Start(serving)
		if err != nil {
			return nil, err
		}
		_ = client.Close() // each instance has its own
		f.url, f.name = client.Options().Addr, "embedded miniredis"
	}
	if err := f.addInstances(ctx, opts.instances); err != nil {
		return nil, err
	}
	if err := f.ledger.setClock(ctx, f.clients[0], f.rtt); err != nil {
		return nil, err
	}
	f.say("%d instances on %s, under the prefix %s", opts.instances, f.name, f.prefix)
	return f, nil
}

func (f *fleet) addInstances(ctx context.Context, n int) error {
	cfg := registry.Config{Prefix: f.prefix, Logger: f.log}
	cfg.OpTimeout = opTimeout
	if f.stopServer != nil {
		cfg.OpTimeout = max(opTimeout, 10*time.Second) // miniredis compiles each script anew
	}
	var delay func(redisurl.Dialer) redisurl.Dialer
	if f.rtt > 0 {
		delay = (&netsim.Network{RTT: f.rtt}).Over
	}
	for range n {
		client, err := redisurl.ConnectVia(ctx, f.url, delay)
		if err != nil {
			return err
		}
		f.clients = append(f.clients, client)
		reg, err := registry.New(client, cfg)
		if err != nil {
			return err
		}
		f.registries = append(f.registries, reg)
		for group := range f.groups {
			if err := f.listen(ctx, reg, group); err != nil {
				return err
			}
		}
	}
	return nil
}

// listen returns once the group has enrolled, so that it is owed every end of the run.
func (f *fleet) listen(ctx context.Context, reg *registry.Registry, group int) error {
	listener := expiry.Listener{Registry: reg, Group: groupName(group), Logout: func(_ context.Context, e registry.Ended) error {
		f.ledger.logout(group, e)
		return nil
	}}
	if reg == f.registries[0] {
		if err := listener.Enrol(ctx); err != nil {
			return err
		}
	}
	f.listeners.Go(func() {
		if err := listener.Run(f.listening); err != nil {
			f.ledger.wrongf("a listener did not start: %v", err)
		}
	})
	return nil
}

func groupName(group int) string {
	if group == 0 {
		return string(queue.DefaultGroup)
	}
	return fmt.Sprint("group", group+1)
}

// first is where users log in.
func (f *fleet) first() *registry.ConversationRegistry { return f.registries[0].Conversations }

// other picks one of the other instances, if there are any.
func (f *fleet) other(n int) *registry.ConversationRegistry {
	if f.instances == 1 {
		return f.first()
	}
	return f.registries[1+n%(f.instances-1)].Conversations
}

func (f *fleet) masters(ctx context.Context) ([]redis.UniversalClient, error) {
	s, err := store.New(f.clients[0], store.Config{Prefix: f.prefix, OpTimeout: 10 * time.Second, Logger: f.log})
	if err != nil {
		return nil, err
	}
	masters, err := s.Link.Masters(ctx)
	clients := make([]redis.UniversalClient, len(masters))
	for i, m := range masters {
		clients[i] = m.Client
	}
	return clients, err
}

func (f *fleet) say(format string, args ...any) { fmt.Fprintf(f.progress, format+"\n", args...) }

func (f *fleet) stopListeners() {
	f.stopListening()
	f.listeners.Wait()
}

func (f *fleet) close() (err error) {
	f.stopListeners()
	for _, client := range f.clients { // first, so that no instance writes in the background any more
		_ = client.Close()
	}
	if f.stopServer == nil && len(f.registries) > 0 {
		if err = f.removeKeys(); err != nil {
			err = fmt.Errorf("keys under %s: are left: %w", f.prefix, err)
			f.say("%v", err)
		}
	}
	if f.stopServer != nil {
		f.stopServer()
	}
	return err
}

// removeKeys walks until it finds nothing, since a call that Ctrl-C abandoned
// may land during the first walk.
func (f *fleet) removeKeys() error {
	ctx := context.Background()
	f.say("removing the keys under %s", f.prefix)
	client, err := redisurl.Open(f.url)
	if err != nil {
		return err
	}
	defer client.Close()
	l, err := link.New(client, 10*time.Second)
	if err != nil {
		return err
	}
	for {
		removed := 0
		for keys, err := range l.Scan(ctx, f.prefix+":*", 2000) {
			if err != nil {
				return err
			}
			pipe := client.Pipeline()
			for _, key := range keys {
				pipe.Unlink(ctx, key)
			}
			if _, err := pipe.Exec(ctx); err != nil {
				return err
			}
			removed += len(keys)
		}
		if removed == 0 {
			return nil
		}
	}
}

type lockedWriter struct {
	mu sync.Mutex
	w  io.Writer
}

func (l *lockedWriter) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.w.Write(p)
}
