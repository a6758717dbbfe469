//go:build unix

package faults

import (
	"context"
	"testing"
	"time"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
	"github.com/rollcall/rollcall/cmd/registry-bench/netsim"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const tally = registry.Attr[int]("tally")

func addOne(n int) (int, error) { return n + 1, nil }

// atADistance returns an instance that is a round trip of rtt from the server.
func atADistance(t *testing.T, server *redistest.Server, rtt time.Duration) *registry.Registry {
	opts := server.Options()
	opts.Dialer = (&netsim.Network{RTT: rtt}).Dial
	return open(t, redistest.NewClient(t, opts), registry.Config{OpTimeout: testenv.Patience})
}

func TestParallelUpdatesOfOneAttributeRunOneScriptEach(t *testing.T) {
	t.Parallel()
	const n = 200
	server := redistest.Start(t)
	s := login(t, atADistance(t, server, 2*time.Millisecond), "alice")
	before := calls(t, server, "evalsha")
	assert.OK(t, measure.Spread(t.Context(), n, n, func(ctx context.Context, _ int) error {
		return assert.ErrorOf(tally.Update(ctx, s.Conversation, addOne))
	}))
	wantAtMost(t, "scripts", calls(t, server, "evalsha")-before, n+n/10)
	last, err := tally.Update(t.Context(), s.Conversation, addOne)
	assert.OK(t, err)
	assert.Equal(t, "the tally", last, n+1)
}

func TestAChangeFunctionWedgesNoOtherUpdate(t *testing.T) {
	t.Parallel()
	reg := open(t, redistest.Start(t).NewClient(t), registry.Config{OpTimeout: 4 * time.Second})
	t.Run("if it panics", func(t *testing.T) {
		c := login(t, reg, "alice").Conversation
		func() {
			defer func() { assert.Equal(t, "the panic", recover(), any("oops")) }()
			_, _ = tally.Update(t.Context(), c, func(int) (int, error) { panic("oops") })
		}()
		n, err := tally.Update(t.Context(), c, addOne)
		assert.OK(t, err)
		assert.Equal(t, "the tally", n, 1)
	})
	t.Run("if it waits for that Update", func(t *testing.T) {
		c := login(t, reg, "bob").Conversation
		n, err := tally.Update(t.Context(), c, func(n int) (int, error) {
			if n == 0 {
				return tally.Update(t.Context(), c, addOne)
			}
			return n + 10, nil
		})
		assert.OK(t, err)
		assert.Equal(t, "the tally", n, 11)
	})
}

func TestParallelChangesOfOneConversationRunAFewScriptsEach(t *testing.T) {
	t.Parallel()
	const n = 60
	server := redistest.Start(t)
	reg := atADistance(t, server, 2*time.Millisecond)
	s, tokens := login(t, reg, "alice"), make([]registry.Token, n)
	for _, step := range []struct {
		name string
		call func(context.Context, int) error
	}{
		{"rotations", func(ctx context.Context, i int) (err error) {
			tokens[i], err = reg.Conversations.Rotate(ctx, s.token, time.Hour)
			return err
		}},
		{"first uses", func(ctx context.Context, i int) error { return assert.ErrorOf(reg.Conversations.Get(ctx, tokens[i])) }},
	} {
		before := calls(t, server, "evalsha")
		assert.OK(t, measure.Spread(t.Context(), n, n, step.call))
		wantAtMost(t, "scripts for "+step.name, calls(t, server, "evalsha")-before, 3*n)
	}
}
