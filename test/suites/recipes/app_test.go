package recipes

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// What the pages take for granted.
var (
	reg      *registry.Registry
	sessions *httpsession.Manager
	chain    = login.Chain{{Module: login.Default{Authenticator: accounts{}}, Flag: login.Required}}
)

func validCode(_, code string) bool           { return code == "123456" }
func rolesIn(_, organisation string) []string { return []string{organisation + ":admin"} }

// Grant is what an identity provider gives.
type Grant struct {
	Refresh string
	Expires time.Time
}

var redeemed atomic.Int64

func redeem(context.Context, string) (Grant, error) {
	redeemed.Add(1)
	return Grant{"next", time.Now().Add(time.Hour)}, nil
}

// LogoutRequest and LogoutReply stand for generated messages.
type (
	LogoutRequest struct{}
	LogoutReply   struct{}
)

type containerLogin struct {
	ID, User string
	LoggedIn time.Time
}

func containerSession(*http.Request) (containerLogin, bool) {
	return containerLogin{ID: "session-1", User: "alice"}, true
}

func endContainerSession(w http.ResponseWriter, _ *http.Request, reason registry.Reason) {
	fmt.Fprint(w, "ended: ", reason)
}

func redeemTicket(_ context.Context, url string, _ []identity.Credential) (name, token string, err error) {
	return "alice", "from " + url, nil
}

func handle(h func(http.ResponseWriter, *http.Request) error) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := h(w, r); err != nil {
			http.Error(w, err.Error(), http.StatusConflict)
		}
	})
}

// accounts lets anyone in with the password "secret", and gives them the role "support".
type accounts struct{}

func (accounts) ValidateUser(_ context.Context, creds ...identity.Credential) (string, error) {
	name, _ := identity.FindCredential[identity.Username](creds)
	if password, _ := identity.FindCredential[identity.Password](creds); password.Reveal() != "secret" {
		return "", identity.ErrInvalidCredentials
	}
	return string(name), nil
}

func (accounts) CreateIdentity(_ context.Context, name string) (identity.Identity, error) {
	return identity.Identity{UserID: name, Roles: []string{"support"}}, nil
}

func start(t *testing.T) (server *registrytest.Server) {
	reg, server = registrytest.New(t, registry.Config{OpTimeout: testenv.Patience})
	var err error
	sessions, err = httpsession.New(reg, httpsession.Config{})
	is(t, err, nil)
	return server
}

// browser is its cookies, by name.
type browser map[string]*http.Cookie

func (b browser) post(h http.Handler, path, form string) int {
	r, w := httptest.NewRequest(http.MethodPost, path, strings.NewReader(form)), httptest.NewRecorder()
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	for _, c := range b {
		r.AddCookie(c)
	}
	sessions.Wrap(h).ServeHTTP(w, r)
	for _, line := range w.Header()["Set-Cookie"] {
		if c, err := http.ParseSetCookie(line); err == nil {
			b[c.Name] = c
		}
	}
	return w.Code
}

func (b browser) call(form string, h func(http.ResponseWriter, *http.Request) error) (err error) {
	b.post(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { err = h(w, r) }), "/", form)
	return err
}

func (b browser) conversation() (c *registry.Conversation) {
	b.post(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { c, _ = registry.FromContext(r.Context()) }), "/", "")
	return c
}

func is(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("error = %v, want %v", err, want)
	}
}
