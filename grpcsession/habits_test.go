package grpcsession_test

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/grpcsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func (c cluster) sending(values ...string) context.Context {
	return metadata.NewOutgoingContext(c.as(""), metadata.MD{"authorization": values})
}

// echo answers with who the caller is, and what a handler could pass on.
var echo = service{
	unary:  func(ctx context.Context) (string, error) { return whoIs(ctx) + " " + exposed(ctx), nil },
	stream: func(s duplex) error { return s.Send(message([]byte(exposed(s.Context())))) },
}

func exposed(ctx context.Context) string {
	_, hasToken := grpcsession.Token(ctx)
	return fmt.Sprint(metadata.ValueFromIncomingContext(ctx, "authorization"), hasToken)
}

func TestCredentialsThatAreNotOursHideNoToken(t *testing.T) {
	onBoth(t, func(t *testing.T, c cluster) {
		client := c.serve(grpcsession.Config{}, echo)
		token, _ := c.logIn("alice")
		stale, conv := c.logIn("bob")
		assert.Check(c.other.End(t.Context(), conv.ID))
		ours := "Bearer " + string(token)
		for i, tc := range []struct {
			values []string
			want   string
		}{
			{[]string{ours, ours}, "user:alice [] true"},
			{[]string{"Bearer null", ours, "Basic YTpi"}, "user:alice [Bearer null Basic YTpi] true"},
			{[]string{"Basic YTpi, " + ours + ",Bearer"}, "user:alice [] true"},
			{[]string{strings.Repeat("Bearer x,", 10_000) + ours}, "user:alice [] true"},
			{[]string{"Bearer " + string(stale), ours}, "Unauthenticated"},
			{[]string{"", ",", "Bearer", "Bearer undefined", string(token), ours + "x"}, "Unauthenticated"},
		} {
			assert.Equal(t, fmt.Sprint("case ", i), call(c.sending(tc.values...), client), tc.want)
		}
	})
}

// droppedKey returns a cluster whose servers lack the key with which the other instance seals.
func droppedKey(t *testing.T) (cluster, registry.Token) {
	server, n := redistest.Start(t), byte(0)
	c := newCluster(t, func(cfg registry.Config) *registry.Registry {
		n++
		cfg.KeyRing = assert.Must(codec.NewKeyRing(codec.Key{ID: fmt.Sprint(n), Secret: assert.Must(codec.NewSecret(bytes.Repeat([]byte{n}, 32)))}))
		return assert.Must(registry.New(server.NewClient(t), cfg))
	})
	token, _, err := c.other.Create(t.Context(), identity.Identity{UserID: "alice", Subject: identity.Subject{Data: map[string]string{"ticket": "t"}}})
	assert.Check(err)
	return c, token
}

func TestAConversationUnderADroppedKeyIsNoLogin(t *testing.T) {
	t.Parallel()
	c, token := droppedKey(t)
	wantBoth(c.as(token), t, c.serve(grpcsession.Config{}, service{}), "Unauthenticated")
	assert.Equal(t, "logged", c.log.Count("key ring does not open"), 2)

	public := c.serve(grpcsession.Config{Public: always}, echo)
	assert.Equal(t, "unary", call(c.as(token), public), "nobody [] false")
	stream := assert.Must(public.FullDuplexCall(c.as(token)))
	assert.Equal(t, "stream", next(stream)+" "+next(stream), "nobody [] false")
}

func TestACallWhoseCallerHasGoneReachesItsHandler(t *testing.T) {
	onBoth(t, func(t *testing.T, c cluster) {
		token, _ := c.logIn("alice")
		reached := make(chan string, 1)
		c.hangUpOn(token, assert.Must(grpcsession.New(c.reg, grpcsession.Config{})), func(ctx context.Context) {
			reached <- fmt.Sprint(whoIs(ctx), " ", ctx.Err())
		})
		assert.Equal(t, "handled", len(reached), 1)
		close(reached)
		assert.Equal(t, "the handler saw", <-reached, "user:alice context canceled")
	})
}

// hangUpOn makes a call, and cancels it as it arrives. It returns when the server is done.
func (c cluster) hangUpOn(token registry.Token, sessions *grpcsession.Interceptors, handle func(context.Context)) {
	ctx, hangUp := context.WithCancel(c.as(token))
	defer hangUp()
	done := make(chan struct{})
	first := func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
		defer close(done)
		hangUp()
		testenv.Eventually(c.t, "the hang-up", func() bool { return ctx.Err() != nil })
		return next(ctx, req)
	}
	call(ctx, c.start(service{unary: func(ctx context.Context) (string, error) {
		handle(ctx)
		return "", nil
	}}, grpc.ChainUnaryInterceptor(first, sessions.Unary)))
	<-done
}
