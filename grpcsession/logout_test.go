package grpcsession_test

import (
	"context"
	"errors"
	"testing"

	pb "google.golang.org/grpc/interop/grpc_testing"

	"github.com/rollcall/rollcall/grpcsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

func (c cluster) serveLogout() pb.TestServiceClient {
	cfg := grpcsession.Config{Public: always}
	sessions := assert.Must(grpcsession.New(c.reg, cfg))
	return c.serve(cfg, service{unary: func(ctx context.Context) (string, error) { return "done", sessions.Logout(ctx) }})
}

// fate is "live", or why the token opens nothing.
func (c cluster) fate(token registry.Token) string {
	_, err := c.other.Peek(c.t.Context(), token)
	if _, ended := registry.EndReason(err); !ended && errors.Is(err, registry.ErrNotFound) {
		_, err = c.other.PeekPending(c.t.Context(), token)
	}
	if reason, ended := registry.EndReason(err); ended {
		return string(reason)
	} else if err != nil {
		return err.Error()
	}
	return "live"
}

func TestALogoutIsFinishedThoughTheCallerHasGone(t *testing.T) {
	onBoth(t, func(t *testing.T, c cluster) {
		sessions := assert.Must(grpcsession.New(c.reg, grpcsession.Config{}))
		token, _ := c.logIn("alice")
		c.hangUpOn(token, sessions, func(ctx context.Context) { assert.Check(sessions.Logout(ctx)) })
		assert.Equal(t, "the conversation", c.fate(token), "logout")
	})
}

func TestLogoutEndsWhatTheCallerHoldsAndNoMore(t *testing.T) {
	onBoth(t, func(t *testing.T, c cluster) {
		client, alice := c.serveLogout(), identity.Identity{UserID: "alice"}
		ends := func(what string, token registry.Token) {
			for range 2 {
				assert.Equal(t, what, call(c.sending("Bearer null", "Bearer "+string(token)), client)+" "+c.fate(token), "done logout")
			}
		}
		token, _ := c.logIn("alice")
		ends("a login", token)
		for _, tries := range []int{0, 5} {
			pending, _, err := c.other.CreatePending(t.Context(), alice)
			assert.Check(err)
			for range tries {
				assert.Must(c.other.TryPending(t.Context(), pending))
			}
			ends("a pending login", pending)
		}
		admin, _ := c.logIn("root")
		impersonation, _, err := c.other.Impersonate(t.Context(), admin, alice)
		assert.Check(err)
		ends("an impersonation", impersonation)

		wrongSecret := registry.Token(admin.ID()) + token[len(token.ID()):]
		for _, useless := range []registry.Token{"", "null", registry.Token(admin.ID()), wrongSecret} {
			assert.Equal(t, "no genuine token", call(c.as(useless), client), "done")
		}
		assert.Equal(t, "two tokens", call(c.sending("Bearer "+string(admin), "Bearer "+string(token)), client), "Unauthenticated")
		successor := assert.Must(c.other.Rotate(t.Context(), admin, 0))
		assert.Equal(t, "the admin", c.fate(successor), "live")
		assert.Equal(t, "a replaced token", call(c.as(admin), client)+" "+c.fate(successor), "done logout")
	})
}

func TestLogoutEndsAConversationUnderADroppedKey(t *testing.T) {
	t.Parallel()
	c, token := droppedKey(t)
	assert.Equal(t, "logout", call(c.as(token), c.serveLogout())+" "+c.fate(token), "done logout")
}

func TestALogoutThatRedisRefusesSaysSo(t *testing.T) {
	t.Parallel()
	c, server := onRedis(t)
	token, _ := c.logIn("alice")
	assert.Equal(t, "a call that adds the device to the trail", call(c.as(token), c.serve(grpcsession.Config{}, service{})), "user:alice")
	assert.Check(server.Admin().Do(t.Context(), "acl", "setuser", "default", "-eval", "-evalsha").Err())
	assert.Equal(t, "logout", call(c.as(token), c.serveLogout())+" "+c.fate(token), "Unavailable live")
	assert.Equal(t, "logged", c.log.Count("cannot log the caller out"), 1)
}
