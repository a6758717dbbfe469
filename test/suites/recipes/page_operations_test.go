package recipes

import (
	"context"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
)

// All below is the Go of docs/operations.md and docs/cache.md.

func runBilling(ctx context.Context, closeInvoices func(context.Context, registry.Ended) error) error {
	listener := expiry.Listener{Registry: reg, Group: "billing", Logout: closeInvoices}
	if err := listener.Enrol(ctx); err != nil { // optional: from here on, every end waits for this group
		return err
	}
	return listener.Run(ctx)
}

func runWithBounds(ctx context.Context, logout func(context.Context, registry.Ended) error) error {
	listener := expiry.Listener{Registry: reg, Logout: logout, Timeout: 10 * time.Second, ShutdownTimeout: 5 * time.Second}
	return listener.Run(ctx)
}

func encrypted(client redis.UniversalClient, random32Bytes []byte, previous codec.Key) (*registry.Registry, error) {
	secret, err := codec.NewSecret(random32Bytes) // from your secret store
	if err != nil {
		return nil, err
	}
	ring, err := codec.NewKeyRing(codec.Key{ID: "2", Secret: secret}, previous)
	if err != nil {
		return nil, err
	}
	return registry.New(client, registry.Config{KeyRing: ring})
}

func cached(client redis.UniversalClient, serve func(*registry.Registry)) error {
	reg, err := registry.New(client, registry.Config{CacheBytes: 64 << 20})
	if err != nil {
		return err
	}
	serve(reg)
	return nil
}

// These two are only compiled. The suites of encryption and of the cache test what they switch on.
var _, _ = encrypted, cached
