package theft

import (
	"context"
	"net/http"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/rollcall/rollcall/grpcsession"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestP11_TheTokenAloneOpensNothingAndCanLogOut(t *testing.T) {
	onServerAndCluster(t, func(w *world) {
		on := w.site(httpsession.Config{DetectTheft: interval, Bearer: true})
		owner, ctx := w.logIn(on, "alice"), w.Context()
		token, alice, bearer := owner.token(), identity.Identity{UserID: "alice"}, []string{"Authorization", "Bearer " + string(owner.token())}
		cached := w.registry(registry.Config{CacheBytes: 1 << 20})
		owner.site = newSite(cached, detecting)
		for range 20 {
			owner.wants(page, "alice")
		}
		for _, conversations := range []*registry.ConversationRegistry{w.reg.Conversations, cached.Conversations} {
			assert.Is(w, "Get", assert.ErrorOf(conversations.Get(ctx, token)), registry.ErrNotFound)
			assert.Is(w, "Peek", assert.ErrorOf(conversations.Peek(ctx, token)), registry.ErrNotFound)
			assert.Is(w, "Rotate", assert.ErrorOf(conversations.Rotate(ctx, token, 0)), registry.ErrNotFound)
			_, _, err := conversations.Reauthenticate(ctx, token, alice, registry.WithMethods("pwd"))
			assert.Is(w, "Reauthenticate", err, registry.ErrNotFound)
			_, _, err = conversations.SetIdentity(ctx, token, alice)
			assert.Is(w, "SetIdentity", err, registry.ErrNotFound)
			_, _, err = conversations.Impersonate(ctx, token, identity.Identity{UserID: "bob"})
			assert.Is(w, "Impersonate", err, registry.ErrNotFound)
		}
		for _, s := range []site{on, w.site(httpsession.Config{Bearer: true})} {
			assert.Equal(w, "as a bearer token", page.with(bearer...).send(s, thiefAddress, nil).Code, http.StatusUnauthorized)
			assert.Equal(w, "as a bearer token beside the marks", page.with(bearer...).send(s, thiefAddress, owner.jar).Code, http.StatusUnauthorized)
			for _, name := range []string{"", ".12345678", "-actor", "-visitor", "-pending"} {
				if answer := page.send(s, thiefAddress, jar{{name: loginCookie + name, value: string(token)}}); answer.Code == http.StatusOK {
					w.Fatalf("the token opens in the cookie %q", loginCookie+name)
				}
			}
		}
		assert.Equal(w, "by gRPC", w.callByGRPC(token), codes.Unauthenticated)
		assert.Equal(w, "a service token by gRPC", w.callByGRPC(owner.serviceToken(on)), codes.OK)
		owner.wants(page, "alice")
		post("/logout", bearer...).send(on, thiefAddress, nil)
		assert.Equal(w, "the conversation", w.fate(token), "logout")
	})
}

func (w *world) callByGRPC(token registry.Token) codes.Code {
	ctx := metadata.NewIncomingContext(w.Context(), metadata.Pairs("authorization", "Bearer "+string(token)))
	_, err := assert.Must(grpcsession.New(w.reg, grpcsession.Config{})).Unary(ctx, nil, &grpc.UnaryServerInfo{}, func(_ context.Context, request any) (any, error) { return request, nil })
	return status.Code(err)
}

func (c *client) serviceToken(s site) (token registry.Token) {
	calling := *c
	calling.site = s.sessions.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { token = assert.Must(s.sessions.ServiceToken(w, r)) }))
	calling.do(page)
	c.jar = calling.jar
	return token
}

func TestP11_AServiceTokenOpensTheConversationForAFewMinutes(t *testing.T) {
	onServerAndCluster(t, func(w *world) {
		s := w.site(detecting)
		owner := w.logIn(s, "admin")
		userOf := func(token registry.Token) string {
			c, err := w.reg.Conversations.Get(w.Context(), token)
			if err != nil {
				assert.Is(w, "the error", err, registry.ErrNotFound)
				return ""
			}
			return c.Identity.UserID
		}
		tokens := map[registry.Token]bool{}
		for range 12 {
			token := owner.serviceToken(s)
			assert.Equal(w, "a second call gives the same token", owner.serviceToken(s), token)
			w.clock.Advance(time.Minute - time.Millisecond)
			assert.Equal(w, "the user a minute later", userOf(token), "admin")
			tokens[token] = true
		}
		assert.Equal(w, "tokens in twelve minutes", len(tokens) == 3 || len(tokens) == 4, true)
		w.clock.Advance(4*time.Minute + time.Second)
		for token := range tokens {
			assert.Equal(w, "the user five minutes later", userOf(token), "")
		}

		owner.wants(post("/impersonate"), "customer")
		token := owner.serviceToken(s)
		assert.Equal(w, "the user of an impersonation", userOf(token), "customer")
		owner.do(post("/logout"))
		assert.Equal(w, "the user after a logout", userOf(token), "")

		off := w.site(httpsession.Config{})
		plain := w.logIn(off, "bob")
		assert.Equal(w, "without marks", plain.serviceToken(off), plain.token())
	})
}

func TestP11_AnUnmarkedLoginWorksAloneUntilABrowserHasUsedIt(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	s := w.site(detecting)
	var token registry.Token
	owner := w.logIn(s.sessions.Wrap(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		c := assert.Must(s.sessions.Unmarked().Login(rw, r, identity.Identity{UserID: "alice"}))
		token = assert.Must(s.sessions.Token(rw, r))
		_, _ = rw.Write([]byte(c.Identity.UserID))
	})), "alice")
	assert.OK(w, assert.ErrorOf(w.reg.Conversations.Get(w.Context(), token)))
	owner.site = s
	w.browse(2*interval, "alice", owner)
	assert.Is(w, "the token alone", assert.ErrorOf(w.reg.Conversations.Get(w.Context(), owner.token())), registry.ErrNotFound)
}

func TestP11_ACopyThatIsRefusedKeepsNoConversationAlive(t *testing.T) {
	t.Parallel()
	reg, server := registrytest.New(t, registry.Config{OpTimeout: testenv.Patience})
	w := &world{T: t, clock: new(redistest.Clock), reg: reg}
	w.clock.Set(server.Now())
	s := newSite(reg, binding)
	marked, bound := w.logIn(s, "alice"), w.logInWithDevice(s, "bob")
	bound.wants(page, "bob")
	for range 7 {
		server.Advance(5 * time.Minute)
		w.clock.Set(server.Now())
		page.send(s, thiefAddress, marked.jar.without(isMark))
		page.send(s, thiefAddress, bound.jar.without(isProof))
		_, _ = reg.Conversations.Get(t.Context(), marked.token())
	}
	assert.Equal(t, "after the idle timeout", w.fate(marked.token())+" "+w.fate(bound.token()), "idle idle")
}
