//go:build unix

package faults

import (
	"testing"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// takesNothing reads a conversation more often than a cache needs to take it.
func (p probed) takesNothing(s session) {
	p.t.Helper()
	for range 3 {
		hit, err := p.Warm(p.t.Context(), s.token)
		assert.OK(p.t, err)
		assert.Equal(p.t, "an answer from memory", hit, false)
	}
}

func TestACacheHasNothingOfAMasterThatMayEvict(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		var log testenv.Log
		writer := openProbed(t, d.NewClient(t), registry.Config{})
		holder := openHolder(t, d.NewClient(t), registry.Config{Logger: log.Logger()})
		before := writer.login()
		holder.Hold(t, before.token)
		onMasters(t, d, "CONFIG", "SET", "maxmemory", "1gb")
		onMasters(t, d, "CONFIG", "SET", "maxmemory-policy", "volatile-lru")
		testenv.Eventually(t, "the cache to let go", func() bool {
			_, hit, err := holder.Read(t.Context(), before.token)
			return err == nil && !hit && log.Contains("may evict")
		})
		holder.takesNothing(before)

		after := login(t, writer.Registry, before.Identity.UserID)
		holder.takesNothing(after)
		assert.OK(t, writer.Conversations.End(t.Context(), after.ID))
		assert.Equal(t, "recalls of what was read since", writer.Recalls(), 0)
		assert.Equal(t, "warnings", log.Count("the cache takes nothing from"), 1)
	})
}

func TestACacheThatMayNotSubscribeTakesNothing(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	onMasters(t, d, "ACL", "SETUSER", "default", "-subscribe")
	holder := openHolder(t, d.NewClient(t), registry.Config{})
	holder.takesNothing(holder.login())
}
