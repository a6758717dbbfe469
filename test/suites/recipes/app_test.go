package recipes

import (
	"context"
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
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
	assert.OK(t, err)
	return server
}

// post sends a form to a handler behind Wrap, and returns the status.
func post(b webtest.Jar, h http.Handler, path, form string) int {
	return b.Receive(webtest.Serve(sessions.Wrap(h), b.Form(path, form))).Code
}

func submit(b webtest.Jar, form string, h func(http.ResponseWriter, *http.Request) error) (err error) {
	post(b, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { err = h(w, r) }), "/", form)
	return err
}

func conversationIn(b webtest.Jar) (c *registry.Conversation) {
	post(b, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { c, _ = registry.FromContext(r.Context()) }), "/", "")
	return c
}
