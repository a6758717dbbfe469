package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/gofiber/fiber/v3"
	"github.com/gofiber/fiber/v3/middleware/adaptor"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
)

var alice = identity.Identity{UserID: "alice", Roles: []string{"admins"}}

// site is the recipe's router, to which a test adds the route /test.
type site struct {
	*app
	t      *testing.T
	redis  *registrytest.Server
	router *fiber.App
	url    string
}

func newSite(t *testing.T) *site {
	reg, redis := registrytest.New(t, registry.Config{OpTimeout: time.Minute})
	sessions, err := httpsession.New(reg, httpsession.Config{Bearer: true})
	if err != nil {
		t.Fatal(err)
	}
	a := &app{reg, sessions}
	return &site{app: a, t: t, redis: redis, router: a.routes()}
}

func (s *site) listen() {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		s.t.Fatal(err)
	}
	s.url = "http://" + l.Addr().String() + "/test"
	var serving sync.WaitGroup
	serving.Go(func() { _ = s.router.Listener(l, fiber.ListenConfig{DisableStartupMessage: true}) })
	s.t.Cleanup(func() {
		http.DefaultClient.CloseIdleConnections()
		_ = l.Close()
		serving.Wait()
	})
}

func (s *site) request() *http.Request {
	r, err := http.NewRequestWithContext(s.t.Context(), http.MethodGet, s.url, nil)
	if err != nil {
		s.t.Fatal(err)
	}
	return r
}

func (s *site) expect(r *http.Request, want string) {
	s.t.Helper()
	response, err := http.DefaultClient.Do(r)
	if err != nil {
		s.t.Error(err)
		return
	}
	defer response.Body.Close()
	if got, err := io.ReadAll(response.Body); err != nil || string(got) != want {
		s.t.Errorf("got %s, %q, %v; want %q", response.Status, got, err, want)
	}
}

func whoIs(ctx context.Context) string {
	if conversation, ok := registry.FromContext(ctx); ok {
		return conversation.Identity.UserID
	}
	return "nobody"
}

func sayWho(c fiber.Ctx) error { return c.SendString(whoIs(c)) }

func TestAHandlerBehindAGuardAloneFindsTheConversation(t *testing.T) {
	s := newSite(t)
	s.router = fiber.New()
	s.router.Get("/test", adaptor.HTTPMiddleware(s.sessions.RequireLogin), func(c fiber.Ctx) error {
		return c.SendString(whoIs(c) + ", " + whoIs(c.RequestCtx()) + ", " + whoIs(c.Context()))
	})
	s.listen()
	s.expect(registrytest.Login(t, s.sessions, s.request(), alice), "alice, alice, nobody")
}

func TestGuardsBehindWrapDoNotReadRedisAgain(t *testing.T) {
	s := newSite(t)
	breakRedis := func(c fiber.Ctx) error {
		s.redis.SetUnavailable(true)
		return c.Next()
	}
	s.router.Get("/test", breakRedis, adaptor.HTTPMiddleware(s.sessions.RequireLogin), adaptor.HTTPMiddleware(s.sessions.RequireRole("admins")), sayWho)
	s.listen()
	r := registrytest.Login(t, s.sessions, s.request(), alice)
	s.expect(r, "alice")
	s.expect(r, "Service Unavailable\n") // this time, Wrap's own read fails
}

func TestTheCurrentConversationFollowsLoginAndLogout(t *testing.T) {
	s := newSite(t)
	s.router.Get("/test", func(c fiber.Ctx) error {
		seen := []string{whoIs(c)}
		for _, step := range []func(http.ResponseWriter, *http.Request) error{
			func(w http.ResponseWriter, r *http.Request) error {
				_, err := s.sessions.Login(w, r, identity.Identity{UserID: "bob"})
				return err
			},
			s.sessions.Logout,
		} {
			if err := withHTTP(c, step); err != nil {
				return err
			}
			seen = append(seen, whoIs(c))
		}
		return c.SendString(strings.Join(seen, ", "))
	})
	s.listen()
	s.expect(registrytest.Login(t, s.sessions, s.request(), alice), "alice, bob, nobody")
	for _, user := range []string{"alice", "bob"} {
		if left, err := s.reg.Conversations.EndUser(t.Context(), user); left != 0 || err != nil {
			t.Errorf("%s had %d conversations left, %v", user, left, err)
		}
	}
}

// fasthttp gives a request the context and the buffers of an earlier one, and the adaptor
// writes the headers back into those buffers in another order.
func TestNoRequestSeesOrSpoilsAnothersConversation(t *testing.T) {
	s := newSite(t)
	var kept sync.Map // of each conversation that a handler saw, to a copy of what it was then
	describe := func(c *registry.Conversation) string { return fmt.Sprint(c.Identity.UserID, " ", c.ID, " ", c.Device) }
	s.router.Get("/test", func(c fiber.Ctx) error {
		return withHTTP(c, func(w http.ResponseWriter, r *http.Request) error {
			if name := c.Get("Log-In"); name != "" {
				if _, err := s.sessions.Login(w, r, identity.Identity{UserID: name}); err != nil {
					return err
				}
			}
			if conversation, ok := registry.FromContext(c); ok {
				kept.Store(conversation, describe(conversation))
			}
			token, _ := s.sessions.Token(w, r) // a visitor has none
			if c.Get("Log-In") != "" {
				token = ""
			}
			_, err := io.WriteString(w, whoIs(c)+string(token))
			return err
		})
	})
	s.listen()

	var clients sync.WaitGroup
	for i := range 4 {
		name := fmt.Sprint("user", i)
		visitor, newcomer, bearer := s.request(), s.request(), s.request()
		newcomer.Header.Set("Log-In", "new"+name)
		newcomer.Header.Set("User-Agent", "the browser of "+name)
		browser := registrytest.Login(t, s.sessions, s.request(), identity.Identity{UserID: name})
		token := browser.Cookies()[0].Value
		bearer.Header.Set("Authorization", "Bearer "+token)
		bearer.Header.Set("Accept-Language", "en")
		clients.Go(func() {
			s.expect(newcomer, "new"+name)
			for range 8 {
				s.expect(browser, name+token)
				s.expect(visitor, "nobody")
				s.expect(bearer, name+token)
			}
		})
	}
	clients.Wait()
	for conversation, then := range kept.Range {
		if now := describe(conversation.(*registry.Conversation)); now != then {
			t.Errorf("a conversation was %q, and has become %q", then, now)
		}
	}
}
