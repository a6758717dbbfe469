package main

import (
	"context"
	"crypto/rand"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/alexedwards/scs/goredisstore"
	"github.com/alexedwards/scs/v2"
	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// app is the same handlers on one library. Each is told who the user is
// in the request's path: login stores a name for them, and read answers with it.
type app struct {
	login, read, write http.Handler
	rotate             func(grace time.Duration) http.Handler
	logout             http.Handler // only Rollcall's
	close              func()
}

// library makes an app with an idle timeout.
type library func(client *redis.Client, idle time.Duration) (app, error)

var (
	memberships = []identity.Membership{
		{Type: "member", Group: "/platform/users"},
		{Type: "manager", Group: "/sales/emea"},
		{Type: "*", Group: "/projects/apollo"},
	}
	roles = []string{"users", "sales"}
)

func userOf(r *http.Request) string { return r.URL.Path[1:] }

// respond gives a wrong answer for an error.
func respond(w http.ResponseWriter, answer string, err error) {
	if err != nil {
		answer = err.Error()
	}
	_, _ = io.WriteString(w, answer)
}

func groups() (groups []string) {
	for _, m := range memberships {
		groups = append(groups, m.String())
	}
	return groups
}

// rollcall runs a listener too, as an app would.
var rollcall = rollcallWith(0, true)

func rollcallWith(cacheBytes int64, listens bool) library {
	return func(client *redis.Client, idle time.Duration) (app, error) {
		return newRollcall(client, registry.Config{IdleTimeout: idle, CacheBytes: cacheBytes, Logger: slog.New(slog.DiscardHandler)}, httpsession.Config{}, listens)
	}
}

// rollcallNamingDevices stores what a "your devices" page shows, in place of the User-Agent.
func rollcallNamingDevices(client *redis.Client, idle time.Duration) (app, error) {
	return newRollcall(client, registry.Config{IdleTimeout: idle}, httpsession.Config{Device: func(*http.Request) registry.Device {
		return registry.Device{Name: "Chrome on Windows", Address: "192.0.2.10"}
	}}, false)
}

// rollcallSealing encrypts each attribute.
func rollcallSealing(client *redis.Client, idle time.Duration) (app, error) {
	secret, err := codec.NewSecret([]byte(rand.Text() + rand.Text())[:32])
	if err != nil {
		return app{}, err
	}
	ring, err := codec.NewKeyRing(codec.Key{ID: "1", Secret: secret})
	if err != nil {
		return app{}, err
	}
	return newRollcall(client, registry.Config{IdleTimeout: idle, KeyRing: ring}, httpsession.Config{}, false)
}

func newRollcall(client *redis.Client, cfg registry.Config, web httpsession.Config, listens bool) (app, error) {
	const name, theme, visits = registry.Attr[string]("name"), registry.Attr[string]("theme"), registry.Attr[int]("visits")
	reg, err := registry.New(client, cfg)
	if err != nil {
		return app{}, err
	}
	sessions, err := httpsession.New(reg, web)
	if err != nil {
		return app{}, err
	}
	ctx, stop := context.WithCancel(context.Background())
	var listening sync.WaitGroup
	listener := expiry.Listener{Registry: reg, Logout: func(context.Context, registry.Ended) error { return nil }}
	if listens {
		listening.Go(func() { _ = listener.Run(ctx) }) // its fields are sound
	}

	wrap := func(f http.HandlerFunc) http.Handler { return sessions.Wrap(f) }
	return app{
		login: wrap(func(w http.ResponseWriter, r *http.Request) {
			who := identity.Identity{UserID: userOf(r), Memberships: memberships, Roles: roles}
			_, err := sessions.Login(w, r, who, registry.WithAttributes(name.To(who.UserID), theme.To("dark"), visits.To(0)))
			respond(w, who.UserID, err)
		}),
		read: wrap(func(w http.ResponseWriter, r *http.Request) {
			c, _ := registry.FromContext(r.Context())
			answer, _, err := name.Get(c)
			respond(w, answer, err)
		}),
		write: wrap(func(w http.ResponseWriter, r *http.Request) {
			c, _ := registry.FromContext(r.Context())
			answer, _, err := name.Get(c)
			if err == nil {
				began := time.Now()
				err = visits.Set(r.Context(), c, began.Nanosecond())
				w.(*response).changeTook = time.Since(began)
			}
			respond(w, answer, err)
		}),
		rotate: func(grace time.Duration) http.Handler {
			return wrap(func(w http.ResponseWriter, r *http.Request) { respond(w, userOf(r), sessions.Rotate(w, r, grace)) })
		},
		logout: wrap(func(w http.ResponseWriter, r *http.Request) {
			c, _ := registry.FromContext(r.Context())
			answer, _, err := name.Get(c)
			if err == nil && c != nil {
				began := time.Now()
				err = reg.Conversations.End(r.Context(), c.ID)
				w.(*response).changeTook = time.Since(began)
			}
			respond(w, answer, err)
		}),
		close: func() { stop(); listening.Wait() },
	}, nil
}

// withSCS stores the identity as strings, which gob encodes faster and smaller
// than it does a struct.
func withSCS(client *redis.Client, idle time.Duration) (app, error) {
	sessions := scs.New()
	sessions.Store = goredisstore.New(client)
	sessions.IdleTimeout, sessions.Lifetime = idle, 12*time.Hour
	groups := groups()

	wrap := func(f http.HandlerFunc) http.Handler { return sessions.LoadAndSave(f) }
	return app{
		login: wrap(func(w http.ResponseWriter, r *http.Request) {
			ctx := r.Context()
			err := sessions.RenewToken(ctx)
			sessions.Put(ctx, "user", userOf(r))
			sessions.Put(ctx, "memberships", groups)
			sessions.Put(ctx, "roles", roles)
			sessions.Put(ctx, "name", userOf(r))
			sessions.Put(ctx, "theme", "dark")
			sessions.Put(ctx, "visits", 0)
			respond(w, userOf(r), err)
		}),
		read: wrap(func(w http.ResponseWriter, r *http.Request) {
			respond(w, sessions.GetString(r.Context(), "name"), nil)
		}),
		write: wrap(func(w http.ResponseWriter, r *http.Request) {
			sessions.Put(r.Context(), "visits", time.Now().Nanosecond())
			respond(w, sessions.GetString(r.Context(), "name"), nil)
		}),
		rotate: func(time.Duration) http.Handler {
			return wrap(func(w http.ResponseWriter, r *http.Request) { respond(w, userOf(r), sessions.RenewToken(r.Context())) })
		},
		close: func() {},
	}, nil
}

func withSCSWithoutIdleTimeout(client *redis.Client, _ time.Duration) (app, error) {
	return withSCS(client, 0)
}

// withNoSession believes a cookie that has the user's name. It shows what the load itself costs.
func withNoSession(*redis.Client, time.Duration) (app, error) {
	return app{
		login: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Set-Cookie", "user="+userOf(r))
			respond(w, userOf(r), nil)
		}),
		read: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			respond(w, strings.TrimPrefix(r.Header.Get("Cookie"), "user="), nil)
		}),
		close: func() {},
	}, nil
}
