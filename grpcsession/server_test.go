package grpcsession_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"

	"github.com/rollcall/rollcall/grpcsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

func always(method string) bool { return strings.HasPrefix(method, "/grpc.testing.TestService/") }

func TestEveryCallNeedsALogin(t *testing.T) {
	onBoth(t, func(t *testing.T, c cluster) {
		client := c.serve(grpcsession.Config{Allow: func(method string, who identity.Identity) bool {
			return always(method) && who.UserID != "bob"
		}}, service{})
		alice, conv := c.logIn("alice")
		bob, _ := c.logIn("bob")
		anonymous, _, err := c.other.CreateAnonymous(t.Context())
		assert.Check(err)

		wantBoth(c.as(alice), t, client, "user:alice")
		wantBoth(c.as(bob), t, client, "PermissionDenied")
		for _, token := range []registry.Token{"", "x", anonymous, registry.Token(conv.ID)} {
			wantBoth(c.as(token), t, client, "Unauthenticated")
		}
		withHeader := func(token registry.Token, value string) context.Context {
			return metadata.AppendToOutgoingContext(c.as(token), "authorization", value)
		}
		wantBoth(withHeader("", "bearer "+string(alice)), t, client, "user:alice")
		wantBoth(withHeader("", "Basic "+string(alice)), t, client, "Unauthenticated")
		wantBoth(withHeader(alice, "Bearer "+string(bob)), t, client, "Unauthenticated")

		assert.Must(c.other.EndUser(t.Context(), "alice"))
		wantBoth(c.as(alice), t, client, "Unauthenticated revoked")
	})
}

func TestAPublicMethodTakesAnyoneAndKnowsItsUsers(t *testing.T) {
	c, _ := onMiniredis(t)
	client := c.serve(grpcsession.Config{Public: always, Allow: func(string, identity.Identity) bool { return false }}, service{})
	token, conv := c.logIn("alice")
	wantBoth(c.as(""), t, client, "nobody")
	wantBoth(c.as(token), t, client, "user:alice")
	assert.Check(c.other.End(t.Context(), conv.ID))
	wantBoth(c.as(token), t, client, "nobody")
}

func TestAPollDoesNotRenew(t *testing.T) {
	c, server := onMiniredis(t)
	polls, pages := c.serve(grpcsession.Config{NoRenew: always}, service{}), c.serve(grpcsession.Config{}, service{})
	polling, _ := c.logIn("alice")
	active, _ := c.logIn("bob")
	server.Advance(20 * time.Minute)
	wantBoth(c.as(polling), t, polls, "user:alice")
	wantBoth(c.as(active), t, pages, "user:bob")
	server.Advance(20 * time.Minute)
	wantBoth(c.as(polling), t, polls, "Unauthenticated idle")
	wantBoth(c.as(active), t, pages, "user:bob")
}

func TestAFailureOfRedisIsUnavailableAndDamageIsNoLogin(t *testing.T) {
	t.Parallel()
	c, server := onRedis(t)
	private, public := c.serve(grpcsession.Config{}, service{}), c.serve(grpcsession.Config{Public: always}, service{})
	token, conv := c.logIn("alice")
	keys := assert.Must(server.Admin().Keys(t.Context(), "*"+string(conv.ID)[2:]).Result())
	assert.Check(server.Admin().HSet(t.Context(), keys[0], "m", "garbage").Err())
	wantBoth(c.as(token), t, private, "Unauthenticated")
	assert.Equal(t, "damage logged", c.log.Count("a damaged conversation"), 2)

	token, _ = c.logIn("bob")
	assert.Check(server.Admin().Do(t.Context(), "acl", "setuser", "default", "-hgetall").Err())
	wantBoth(c.as(token), t, private, "Unavailable")
	wantBoth(c.as(token), t, public, "Unavailable")
	wantBoth(c.as(""), t, public, "nobody")
	assert.Equal(t, "failures logged", c.log.Count("cannot tell who"), 4)
	assert.Equal(t, "token logged", c.log.Contains(string(token)), false)
}

func TestATokenTravelsOnwardOnlyOnPurpose(t *testing.T) {
	c, _ := onMiniredis(t)
	back := c.serve(grpcsession.Config{Public: always}, service{})
	front := c.serve(grpcsession.Config{}, service{unary: func(ctx context.Context) (string, error) {
		md, _ := metadata.FromIncomingContext(ctx)
		token, _ := grpcsession.Token(ctx)
		return strings.Join([]string{
			call(ctx, back), call(metadata.NewOutgoingContext(ctx, md), back), call(grpcsession.WithToken(ctx, token), back),
		}, " "), nil
	}})
	token, _ := c.logIn("alice")
	assert.Equal(t, "plain, with copied metadata, with the token", call(c.as(token), front), "nobody nobody user:alice")
}

func TestCredentialsNeedTLSByDefault(t *testing.T) {
	_, err := grpc.NewClient("passthrough:///unused", grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithPerRPCCredentials(grpcsession.Credentials{}))
	if err == nil || !strings.Contains(err.Error(), "transport level security") {
		t.Errorf("got %v", err)
	}
}

func TestNewRefusesARegistryThatCannotWork(t *testing.T) {
	for _, reg := range []*registry.Registry{nil, {}} {
		if _, err := grpcsession.New(reg, grpcsession.Config{}); err == nil {
			t.Error("no error")
		}
	}
}
