package web

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func (a *app) listen(h http.HandlerFunc) string {
	server := httptest.NewServer(a.RequireLogin(h))
	a.t.Cleanup(server.Close)
	return server.URL
}

// echo counts each message as use, and closes with the reason of the end.
func (a *app) echo(w http.ResponseWriter, r *http.Request) {
	_ = w.(http.Hijacker)
	c, _ := registry.FromContext(r.Context())
	conn := assert.Must(websocket.Accept(w, r, nil))
	ctx, cancel := a.reg.Conversations.Watch(r.Context(), c)
	defer cancel()
	context.AfterFunc(ctx, func() {
		reason, _ := registry.EndReason(context.Cause(ctx))
		conn.Close(websocket.StatusPolicyViolation, string(reason))
	})
	for {
		kind, message, err := conn.Read(r.Context())
		if err != nil {
			return
		}
		if _, err := a.reg.Conversations.Renew(ctx, c); err == nil {
			_ = conn.Write(r.Context(), kind, message)
		}
	}
}

// dial returns a function that sends a message and waits for the echo.
func (a *app) dial(j webtest.Jar) func() error {
	ctx := testenv.Context(a.t)
	conn, _, err := websocket.Dial(ctx, a.listen(a.echo), &websocket.DialOptions{HTTPHeader: j.Request("/").Header}) //nolint:bodyclose // Dial owns it
	assert.Check(err)
	a.t.Cleanup(func() { _ = conn.CloseNow() })
	return func() error {
		_ = conn.Write(ctx, websocket.MessageText, []byte("ping")) // Read tells of a close
		_, _, err := conn.Read(ctx)
		return err
	}
}

func wantClosed(t *testing.T, err error, reason registry.Reason) {
	t.Helper()
	if websocket.CloseStatus(err) != websocket.StatusPolicyViolation || !strings.Contains(err.Error(), string(reason)) {
		t.Errorf("got %v, want a close for %q", err, reason)
	}
}

func TestAWebSocketUpgradesRenewsAndEndsWithItsConversation(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		j, c := a.browser(alice, brief)
		ping := a.dial(j)
		c = assert.Must(a.other.PeekID(t.Context(), c.ID))
		a.pass(1100 * time.Millisecond)
		assert.Check(ping())
		assert.Equal(t, "renewed by a message", a.renewed(c), true)
		assert.Check(a.other.End(t.Context(), c.ID))
		wantClosed(t, ping(), registry.ReasonLogout)
	})
}

func TestABusyWebSocketOutlivesTheIdleTimeoutButNotTheLifetime(t *testing.T) {
	t.Parallel()
	t.Run("miniredis", func(t *testing.T) {
		a, server := onMiniredis(t, httpsession.Config{})
		j, _ := a.browser(alice, registry.WithTimeouts(30*time.Minute, 2*time.Hour))
		ping := a.dial(j)
		for range 5 {
			server.Advance(20 * time.Minute)
			assert.Check(ping())
		}
		server.Advance(20 * time.Minute)
		wantClosed(t, ping(), registry.ReasonLifetime)
	})
	t.Run("redis", func(t *testing.T) {
		a := onRedis(t, httpsession.Config{}, redistest.Start(t))
		j, _ := a.browser(alice, registry.WithTimeouts(4*time.Second, 5*time.Second))
		ping := a.dial(j)
		var err error
		testenv.Eventually(t, "the close", func() bool {
			err = ping()
			return err != nil
		})
		wantClosed(t, err, registry.ReasonLifetime)
	})
}
