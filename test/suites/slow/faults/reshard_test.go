//go:build unix

package faults

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// A slot is held with a user's keys split between two masters, each way in turn.
func TestCallsWaitOutAHalfMovedSlot(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.StartCluster(t, redistest.ClusterConfig{})
	from, to := d.Masters(t)[0], d.Masters(t)[1]
	reg := open(t, d.NewClient(t), registry.Config{})
	var logouts inbox
	listen(t, expiry.Listener{Registry: reg, Logout: logouts.logout})

	for _, moved := range []string{"nothing", "conversation", "identity", "due set"} {
		user := newUserOn(t, reg, from)
		written, revoked := login(t, reg, user), login(t, reg, user)
		keys := map[string]string{
			"conversation": keyOf(reg, user, "c:"+string(revoked.ID)),
			"identity":     keyOf(reg, user, "u:"+user),
			"due set":      keyOf(reg, user, "due"),
		}
		expiring := login(t, reg, user, brief())
		move := d.BeginMove(t, from, to, d.SlotOf(t, keys["due set"]))
		if key, ok := keys[moved]; ok {
			move.Keys(t, key)
		}

		assert.OK(t, assert.ErrorOf(reg.Conversations.Get(ctx, revoked.token)))
		short, cancel := context.WithTimeout(ctx, 300*time.Millisecond)
		assert.Is(t, moved+": a write past its deadline", written.Apply(short, left.To(1), right.To(2)), registry.ErrUnavailable)
		cancel()

		refusals := func() string { return fmt.Sprint(from.Info("total_error_replies"), to.Info("total_error_replies")) }
		before, results := refusals(), make(chan error)
		go func() { results <- note.Set(ctx, written.Conversation, "second") }()
		go func() { results <- assert.ErrorOf(reg.Conversations.EndUser(ctx, user, written.ID)) }()
		testenv.Eventually(t, "the calls to meet the move", func() bool { return refusals() != before })
		move.Finish(t)
		assert.OK(t, <-results)
		assert.OK(t, <-results)

		c, err := reg.Conversations.Get(ctx, written.token)
		assert.OK(t, err)
		text, _, _ := note.Get(c)
		assert.Equal(t, moved+": the note", text, "second")
		if names := strings.Join(c.AttributeNames(), " "); names != "note" && names != "left note right" {
			t.Errorf("%s: a partial write left %q", moved, names)
		}
		assert.Is(t, moved+": the revoked one", assert.ErrorOf(reg.Conversations.Get(ctx, revoked.token)), registry.ErrNotFound)
		for _, s := range []session{revoked, expiring} {
			assert.Equal(t, moved+": data lost", logouts.await(t, s.ID).DataLost, false)
		}
	}
}
