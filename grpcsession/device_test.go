package grpcsession_test

import (
	"context"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/grpcsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

func TestACallerIsInTheTrailUnlessTheServiceSaysOtherwise(t *testing.T) {
	onBoth(t, func(t *testing.T, c cluster) {
		token, _ := c.logIn("alice")
		devices := func() []registry.Sighting { return assert.Must(c.other.Peek(t.Context(), token)).Trail().Devices }
		inner := grpcsession.Config{Device: func(context.Context) registry.Device { return registry.Device{} }}
		wantBoth(c.as(token), t, c.serve(inner, service{}), "user:alice")
		assert.Equal(t, "devices after an inner service", len(devices()), 0)

		wantBoth(c.as(token), t, c.serve(grpcsession.Config{}, service{}), "user:alice")
		if got := devices(); len(got) != 1 || got[0].Address != "127.0.0.1" || !strings.HasPrefix(got[0].UserAgent, "grpc-go/") {
			t.Errorf("the devices are %+v", got)
		}
	})
}

func TestALogoutNamesItsUserEvenByARetiredToken(t *testing.T) {
	onBoth(t, func(t *testing.T, c cluster) {
		retired, _ := c.logIn("alice")
		current := assert.Must(c.other.Rotate(t.Context(), retired, 0))
		assert.Equal(t, "logout", call(c.as(retired), c.serveLogout()), "done")
		cause, _ := registry.EndCause(assert.ErrorOf(c.other.Peek(t.Context(), current)))
		assert.Equal(t, "the cause", cause, registry.Cause{By: "alice"})
	})
}
