// Package devredis runs a stand-in for Redis inside a program, so that an app can be
// developed with nothing installed but Go.
//
// It is not for production. It saves nothing, so a restart logs everyone out. It has no
// password, so any program on the machine can read and change what it holds. It is much
// slower than Redis.
//
// For tests there is package registrytest, whose clock the test moves.
package devredis

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/alicebob/miniredis/v2"
	miniserver "github.com/alicebob/miniredis/v2/server"
	"github.com/redis/go-redis/v9"
)

const (
	// tick is how often TTLs are brought up to date, so a key may go that much
	// early or late. miniredis's own ClockTTL walks every key on every command.
	tick = 250 * time.Millisecond
	// grace is how long the server outlives its context.
	grace = 5 * time.Second
)

// Start starts a server on a free port of 127.0.0.1, and returns a client for it. Other
// instances of the app can reach it at client.Options().Addr.
//
// The server lives until ctx ends, and then for five seconds more, so that the requests and
// logouts that stop with the same ctx can finish. Then it closes the client and drops its
// data. Closing the client cuts the five seconds short, and a program need not wait for them.
func Start(ctx context.Context) (*redis.Client, error) {
	if err := ctx.Err(); err != nil {
		return nil, fmt.Errorf("devredis: %w", err)
	}
	server, err := miniredis.Run()
	if err != nil {
		return nil, fmt.Errorf("devredis: %w", err)
	}
	server.Server().SetPreHook(describeMemory)
	client := redis.NewClient(&redis.Options{Addr: server.Addr(), ContextTimeoutEnabled: true})
	serving, stop := context.WithCancel(context.WithoutCancel(ctx))
	context.AfterFunc(ctx, func() {
		defer stop()
		awaitClose(serving, client)
	})
	go func() {
		followClock(serving, server)
		_ = client.Close() // the app may have done so
		server.Close()
	}()
	return client, nil
}

// describeMemory answers INFO memory, which miniredis lacks. A near cache takes nothing from a
// server that does not say that it keeps its keys.
func describeMemory(client *miniserver.Peer, command string, args ...string) (answered bool) {
	if command != "INFO" || len(args) != 1 || !strings.EqualFold(args[0], "memory") {
		return false
	}
	client.WriteBulk("# Memory\r\nmaxmemory:0\r\nmaxmemory_policy:noeviction\r\n")
	return true
}

// followClock lets keys expire, which miniredis does only when it is told that time has passed.
func followClock(ctx context.Context, server *miniredis.Miniredis) {
	for last, ticks := time.Now(), time.Tick(tick); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
			now := time.Now()
			server.FastForward(now.Sub(last))
			last = now
		}
	}
}

// awaitClose returns once the app has closed the client, or the grace is over.
func awaitClose(ctx context.Context, client *redis.Client) {
	ctx, cancel := context.WithTimeout(ctx, grace)
	defer cancel()
	for ctx.Err() == nil && !errors.Is(client.Ping(ctx).Err(), redis.ErrClosed) {
		time.Sleep(50 * time.Millisecond)
	}
}
