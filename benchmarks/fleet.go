package main

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
	"github.com/rollcall/rollcall/cmd/registry-bench/netsim"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

// userAgent is Chrome's on Windows.
const userAgent = "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/141.0.0.0 Safari/537.36"

// fleet is instances of one library on an empty database, and a request for each user.
type fleet struct {
	apps     []app
	requests []*http.Request
	admin    *redis.Client
	clients  []*redis.Client
}

// newFleet returns a fleet to close, even beside an error. The first instance has the
// first library, and so on; the last library serves for the rest.
func newFleet(ctx context.Context, o options, instances, users int, idle time.Duration, libs ...library) (*fleet, error) {
	f := &fleet{admin: redis.NewClient(&redis.Options{Addr: o.addr, DB: o.db})}
	if err := f.admin.FlushDB(ctx).Err(); err != nil { // of the server that startRedis started
		return f, err
	}
	network := &netsim.Network{RTT: o.rtt}
	for i := range instances {
		opts := &redis.Options{Addr: o.addr, DB: o.db}
		if o.rtt > 0 {
			opts.Dialer = network.Dial
		}
		f.clients = append(f.clients, redis.NewClient(opts))
		a, err := libs[min(i, len(libs)-1)](f.clients[i], idle)
		if err != nil {
			return f, err
		}
		f.apps = append(f.apps, a)
	}
	for i := range users {
		f.requests = append(f.requests, &http.Request{
			Method: http.MethodGet, URL: &url.URL{Path: fmt.Sprintf("/user-%07d", i)},
			Header: http.Header{"User-Agent": {userAgent}}, RemoteAddr: "192.0.2.10:50000",
		})
	}
	return f, nil
}

func (f *fleet) close() {
	for _, a := range f.apps {
		a.close()
	}
	for _, c := range append(f.clients, f.admin) {
		_ = c.Close()
	}
}

// logIn gives each request its user's cookie.
func (f *fleet) logIn(ctx context.Context) (traffic, error) {
	t, err := drive(ctx, 64, f.apps[0].login, f.requests, true, func(n int) bool { return n < len(f.requests) })
	if err != nil {
		return t, fmt.Errorf("login: %w", err)
	}
	return t, nil
}

// rotate replaces every token, and uses the new one.
func (f *fleet) rotate(ctx context.Context, grace time.Duration) error {
	for i, h := range []http.Handler{f.apps[0].rotate(grace), f.apps[0].read} {
		if _, err := drive(ctx, 64, h, f.requests, i == 0, func(n int) bool { return n < len(f.requests) }); err != nil {
			return fmt.Errorf("rotation: %w", err)
		}
		// Receipts last for seconds, and are no part of a session. Rollcall's alone match.
		for cursor, more := uint64(0), true; more; more = cursor != 0 {
			receipts, next, err := f.admin.Scan(ctx, cursor, "*}:"+string(record.Receipt)+"*", 1000).Result()
			if cursor = next; err == nil && len(receipts) > 0 {
				err = f.admin.Del(ctx, receipts...).Err()
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// warm reads each conversation on one instance until a cache would have it.
func (f *fleet) warm(ctx context.Context, a app) error {
	for range 6 {
		if _, err := drive(ctx, 64, a.read, f.requests, false, func(n int) bool { return n < len(f.requests) }); err != nil {
			return err
		}
	}
	return nil
}

// settleTime lets Redis finish resizing its tables. It is also longer than
// Rollcall's renewal interval under renewEach.
const settleTime = 500 * time.Millisecond

func (f *fleet) settled(ctx context.Context) (measure.Counters, error) {
	link.Sleep(ctx, settleTime)
	return measure.Read(ctx, f.admin)
}
