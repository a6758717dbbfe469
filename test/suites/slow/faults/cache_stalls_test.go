//go:build unix

package faults

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// On a starved machine a holder can miss its lease, and so a round may have to be repeated.
func TestOnAFullServerRecallsAreConfirmed(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		testenv.Eventually(t, "a round in which no call waits for a lease", func() bool {
			onMasters(t, d, "CONFIG", "SET", "maxmemory", 0)
			writer, holder := openProbed(t, d.NewClient(t), registry.Config{}), openHolder(t, d.NewClient(t), registry.Config{})
			single, user := writer.login(), newUser()
			sessions := []session{single}
			for range 101 { // which take four scripts
				sessions = append(sessions, login(t, writer.Registry, user))
			}
			for _, s := range sessions {
				holder.Hold(t, s.token)
			}
			onMasters(t, d, "CONFIG", "SET", "maxmemory", 1)

			assert.OK(t, writer.Conversations.End(t.Context(), single.ID))
			holder.says("a read after End", single, loggedOut)
			assert.OK(t, assert.ErrorOf(writer.Conversations.EndUser(t.Context(), user)))
			for _, s := range sessions[1:] {
				holder.says("a read after EndUser", s, "ended: revoked")
			}
			return writer.Confirmed.Load() == 5 && writer.Lapsed.Load() == 0
		})
	})
}

// postCounter counts the commands that succeed on one holder's inbox. A recall that waits sends
// another afterwards.
type postCounter struct {
	inbox string
	posts atomic.Int64
}

func (*postCounter) DialHook(next redis.DialHook) redis.DialHook          { return next }
func (*postCounter) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (h *postCounter) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		err := next(ctx, cmds)
		for _, cmd := range cmds {
			if cmd.Err() == nil && strings.Contains(cmd.String(), h.inbox) {
				h.posts.Add(1)
			}
		}
		return err
	}
}

func TestAfterAHolderHasExitedOnlyTheRestOfItsLeaseIsWaitedFor(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		ctx, client := t.Context(), d.NewClient(t)
		first, holder := openProbed(t, d.NewClient(t), registry.Config{}), openHolder(t, client, registry.Config{})
		inboxes := func() (all []string) {
			for _, master := range d.Masters(t) {
				all = append(all, inboxesOn(t, master)...)
			}
			return all
		}
		sessions := []session{first.login(), first.login(), first.login()}
		var open []string
		testenv.Eventually(t, "the holder's inbox alone", func() bool {
			holder.Hold(t, sessions[0].token, sessions[1].token, sessions[2].token)
			open = inboxes()
			return len(open) == 1
		})
		assert.OK(t, client.Close())
		testenv.Eventually(t, "the inbox to expire", func() bool { return len(inboxes()) == 0 })

		// Each call is the first that its instance makes, and the last two find Redis full.
		for i, s := range sessions {
			counter, client := &postCounter{inbox: open[0]}, d.NewClient(t)
			if cluster, ok := client.(*redis.ClusterClient); ok {
				cluster.OnNewNode(func(node *redis.Client) { node.AddHook(counter) })
			} else {
				client.AddHook(counter)
			}
			writer := openProbed(t, client, registry.Config{})
			assert.OK(t, writer.Conversations.End(ctx, s.ID))
			assert.Equal(t, fmt.Sprint("commands for the holder in call ", i), counter.posts.Load(), 1)
			assert.Equal(t, "recalls that it confirmed", writer.Confirmed.Load(), 0)
			onMasters(t, d, "CONFIG", "SET", "maxmemory", 1)
		}
	})
}
