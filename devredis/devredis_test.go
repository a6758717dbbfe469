package devredis_test

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"go.uber.org/goleak"

	"github.com/rollcall/rollcall/devredis"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestKeysExpireWithTheWallClock(t *testing.T) {
	ctx := t.Context()
	client, err := devredis.Start(ctx)
	assert.OK(t, err)
	defer client.Close()
	if addr := client.Options().Addr; !strings.HasPrefix(addr, "127.0.0.1:") {
		t.Errorf("listening on %s, want loopback", addr)
	}
	other := redis.NewClient(&redis.Options{Addr: client.Options().Addr})
	defer other.Close()
	for key, ttl := range map[string]time.Duration{"short": 600 * time.Millisecond, "long": time.Hour} {
		assert.OK(t, client.Set(ctx, key, "v", ttl).Err())
	}
	testenv.Eventually(t, "the key to expire", func() bool { return other.Exists(ctx, "short").Val() == 0 })
	if left := other.PTTL(ctx, "long").Val(); left >= time.Hour || left < time.Hour-2*testenv.Patience {
		t.Errorf("a TTL of an hour is now %v", left)
	}
}

func TestNothingIsLeftAfterTheContext(t *testing.T) {
	for name, appCloses := range map[string]bool{"the app closes the client": true, "the app leaves it open": false} {
		t.Run(name, func(t *testing.T) {
			before := goleak.IgnoreCurrent()
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			client, err := devredis.Start(ctx)
			assert.OK(t, err)
			if appCloses {
				assert.OK(t, client.Close())
			}
			conn, err := net.Dial("tcp", client.Options().Addr) // only ctx stops the server
			assert.OK(t, err)
			defer conn.Close()

			cancel()
			testenv.Eventually(t, "its goroutines to end", func() bool { return goleak.Find(before) == nil })
			if err := client.Ping(t.Context()).Err(); !errors.Is(err, redis.ErrClosed) {
				t.Errorf("Ping = %v, want a closed client", err)
			}
			if _, err := devredis.Start(ctx); !errors.Is(err, context.Canceled) {
				t.Errorf("Start with a context that has ended = %v", err)
			}
		})
	}
}

func TestAListenerWithTheSameContextFinishesItsLogout(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	client, err := devredis.Start(ctx)
	assert.OK(t, err)
	defer client.Close()
	var log strings.Builder
	warnings := slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelWarn}))
	reg, err := registry.New(client, registry.Config{OpTimeout: testenv.Patience, Logger: warnings})
	assert.OK(t, err)
	_, c, err := reg.Conversations.Create(ctx, identity.Identity{UserID: "alice"})
	assert.OK(t, err)
	assert.OK(t, reg.Conversations.End(ctx, c.ID))

	listener := expiry.Listener{Registry: reg, Logout: func(ctx context.Context, _ registry.Ended) error {
		cancel()
		time.Sleep(100 * time.Millisecond) // time for a server to stop that should not
		return client.Set(ctx, "cleaned up", "yes", 0).Err()
	}}
	assert.OK(t, listener.Run(ctx))
	if got, err := client.Get(t.Context(), "cleaned up").Result(); got != "yes" || log.Len() > 0 {
		t.Errorf("the logout wrote %q (%v), and the log has:\n%s", got, err, &log)
	}
}
