package openid_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/oidctest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// keeper is an app that keeps the tokens of oidc-provider in a real Redis. It has one user, of its own.
type keeper struct {
	realApp
	oidctest.Tokens
	cfg   openid.Config
	redis *redistest.Server
	user  string
	// onAnswer sees each answer of the provider before the app does.
	onAnswer atomic.Pointer[func(*http.Response)]
}

func newKeeper(t *testing.T, registration oidctest.Client, adjust ...func(*openid.Config)) *keeper {
	t.Parallel()
	k := &keeper{realApp: realApp{newApp(t), oidctest.Shared(t)}, redis: redistest.Start(t), user: rand.Text()}
	k.give("staff")
	registration.RedirectURL, registration.BackChannelLogoutURL, registration.Refreshes = k.url+"/auth/callback", k.url+"/auth/backchannel", true
	id, secret := k.provider.AddClient(t, registration)
	k.Tokens = k.provider.Tokens(t, id, secret)
	k.cfg = openid.Config{
		Issuer: k.provider.Issuer, ClientID: id, ClientSecret: identity.NewPassword(secret), RedirectURL: registration.RedirectURL, InsecureHTTP: true,
		KeepTokens: true, Scopes: []string{"offline_access", "teams"}, RolesClaim: "roles", HTTPClient: &http.Client{Timeout: testenv.Patience, Transport: k},
	}
	for _, change := range adjust {
		change(&k.cfg)
	}
	k.start(withKeyRing(t, onRedis(t, k.redis), '1'), k.cfg)
	t.Cleanup(func() { k.wantNoTokenIn("the log", k.log.String()) })
	return k
}

func (k *keeper) RoundTrip(r *http.Request) (*http.Response, error) {
	resp, err := (&http.Transport{DisableKeepAlives: true}).RoundTrip(r)
	if see := k.onAnswer.Load(); see != nil && err == nil {
		(*see)(resp)
	}
	return resp, err
}

// instance returns a further one.
func (k *keeper) instance(cfg openid.Config) *openid.Client {
	reg := withKeyRing(k.t, onRedis(k.t, k.redis), '1')(registry.Config{Logger: k.log.Logger(), OpTimeout: testenv.Patience})
	return assert.Must(openid.New(reg, assert.Must(httpsession.New(reg, httpsession.Config{})), cfg))
}

// give sets the user's roles at the provider, which also tells them as teams. It leaves out a list that is empty.
func (k *keeper) give(roles ...string) {
	k.provider.AddAccount(k.t, oidctest.Account{Subject: k.user, Claims: map[string]any{"roles": roles, "teams": roles}})
}

func (k *keeper) enter() (*webtest.Browser, *registry.Conversation) {
	k.t.Helper()
	b := k.logIn(k.user, "0")
	return b, k.conversation(b)
}

// enterAgain starts another conversation from b's session at the provider, as if b had lost the app's cookie.
func (k *keeper) enterAgain(b *webtest.Browser) *registry.Conversation {
	k.t.Helper()
	k.stepUp(b) // or a login so soon would count as a repeat of the last
	for _, cookie := range k.cookies(b, "") {
		if !strings.HasPrefix(cookie.Name, "_session") {
			b.Client.Jar.SetCookies(k.parse(k.url), []*http.Cookie{{Name: cookie.Name, Path: "/", MaxAge: -1}})
		}
	}
	k.want(http.StatusOK, b.Get(k.url+"/auth/login"))
	return k.conversation(b)
}

func (k *keeper) stepUp(b *webtest.Browser) {
	k.t.Helper()
	k.want(http.StatusOK, b.Submit(b.Get(k.url+"/auth/login"), oidctest.SignIn(k.user)))
}

func (k *keeper) reread(c *registry.Conversation) *registry.Conversation {
	k.t.Helper()
	c, err := k.reg.Conversations.PeekID(k.t.Context(), c.ID)
	assert.OK(k.t, err)
	return c
}

func (k *keeper) due(c *registry.Conversation) *registry.Conversation {
	k.t.Helper()
	assert.OK(k.t, k.client.MakeDue(k.t.Context(), c))
	return k.reread(c)
}

func (k *keeper) expired(c *registry.Conversation) *registry.Conversation {
	k.t.Helper()
	testenv.Eventually(k.t, "the access token to expire", func() bool { return k.client.HasExpired(k.reread(c)) })
	return k.reread(c)
}

type outcome struct {
	token string
	err   error
}

func ask(ctx context.Context, client *openid.Client, c *registry.Conversation) <-chan outcome {
	done := make(chan outcome, 1)
	go func() {
		if token, _, err := client.AccessToken(ctx, c); err != nil {
			done <- outcome{err: err}
		} else {
			done <- outcome{token: token.AccessToken}
		}
	}()
	return done
}

func (k *keeper) token(c *registry.Conversation) outcome {
	k.t.Helper()
	return testenv.Receive(k.t, "a token", ask(k.t.Context(), k.client, c))
}

// refresh checks that a refresh gives a new token that works.
func (k *keeper) refresh(c *registry.Conversation) {
	k.t.Helper()
	before := k.Refreshes()
	if got := k.token(k.due(c)); got.err != nil || k.Refreshes() != before+1 || got.token != k.Last().Access || !k.Active(got.token) {
		k.t.Fatalf("the refresh gave %+v\n%s", got, k.log.String())
	}
}

// during begins a refresh, and calls meanwhile between the provider's answer and its arrival.
func (k *keeper) during(c *registry.Conversation, meanwhile func()) <-chan outcome {
	k.t.Helper()
	answered, release := make(chan struct{}), make(chan struct{})
	defer close(release)
	k.onAnswer.Store(new(func(resp *http.Response) {
		if resp.Request.URL.Path == "/token" {
			k.onAnswer.Store(nil)
			close(answered)
			<-release
		}
	}))
	done := ask(k.t.Context(), k.client, c)
	testenv.Receive(k.t, "the provider's answer", answered)
	meanwhile()
	return done
}

// omit takes a field out of the token endpoint's answers from now on.
func (k *keeper) omit(field string) {
	k.onAnswer.Store(new(func(resp *http.Response) {
		if resp.Request.URL.Path == "/token" {
			var body claims
			assert.Check(json.NewDecoder(resp.Body).Decode(&body))
			assert.Check(resp.Body.Close())
			resp.Body = io.NopCloser(bytes.NewReader(overlay(body, claims{field: nil}).encoded()))
		}
	}))
}

// listen runs a listener that revokes tokens, and returns a channel of what each try gave.
func (a *app) listen() <-chan error {
	results := make(chan error, 100)
	listener := &expiry.Listener{Registry: a.reg, Logout: func(ctx context.Context, e registry.Ended) error {
		err := a.client.RevokeTokens(ctx, e)
		results <- err
		return err
	}}
	assert.OK(a.t, listener.Enrol(a.t.Context()))
	testenv.Background(a.t, listener.Run)
	return results
}

// end logs a conversation out, and waits for the listener.
func (a *app) end(c *registry.Conversation, results <-chan error) {
	a.t.Helper()
	assert.OK(a.t, a.reg.Conversations.End(a.t.Context(), c.ID))
	assert.OK(a.t, testenv.Receive(a.t, "the logout", results))
}

func (k *keeper) wantRoles(c *registry.Conversation, want ...string) {
	k.t.Helper()
	if got := slices.Sorted(slices.Values(k.reread(c).Identity.Roles)); !slices.Equal(got, want) {
		k.t.Errorf("the roles are %q, want %q", got, want)
	}
}

func (k *keeper) wantActive(want bool, answers ...oidctest.Answer) {
	k.t.Helper()
	for i, a := range answers {
		if access, refresh := k.Active(a.Access), k.Active(a.Refresh); access != want || refresh != want {
			k.t.Errorf("of answer %d, the access token works: %v, and the refresh token: %v; want %v", i, access, refresh, want)
		}
	}
}

func (k *keeper) wantNoTokenIn(what, text string) {
	k.t.Helper()
	for _, a := range k.Issued() {
		if a.Access != "" && strings.Contains(text, a.Access) || a.Refresh != "" && strings.Contains(text, a.Refresh) {
			k.t.Errorf("%s has a token", what)
		}
	}
}
