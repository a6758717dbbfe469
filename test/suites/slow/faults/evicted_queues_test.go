//go:build unix

package faults

import (
	"testing"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestEvictionDoesNotForgetTheOnlyGroupWhileItIsDown(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t, "--maxmemory-policy", "volatile-lru")
	reg := open(t, d.NewClient(t), registry.Config{})
	down := enrol(t, reg, "down")
	onMasters(t, d, "config", "set", "maxmemory", 1)
	testenv.Eventually(t, "every key with a TTL to be evicted", func() bool {
		return d.Admin().DBSize(t.Context()).Val() == d.Admin().Exists(t.Context(), rosterKey).Val() && d.Admin().PTTL(t.Context(), rosterKey).Val() < 0
	})
	onMasters(t, d, "config", "set", "maxmemory", 0)

	s, later := logInAndOut(t, reg, "alice"), enrol(t, reg, "later")
	later.run()
	later.gets(s)
	down.run()
	down.gets(s)
}

func TestALogoutOutlastsTheHashOfItsQueue(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	reg := open(t, d.NewClient(t), registry.Config{})
	up, down := enrol(t, reg, "up"), enrol(t, reg, "down")
	s := logInAndOut(t, reg, "alice")
	for _, lost := range []struct {
		hash string
		by   *service
	}{{"queue", up}, {"queue:down", down}} {
		assert.Equal(t, "hashes removed", d.Admin().Del(t.Context(), keyOf(reg, "alice", lost.hash)).Val(), 1)
		lost.by.run()
		lost.by.gets(s)
		assert.Equal(t, "the reason", lost.by.await(t, s.ID).Reason, registry.ReasonLogout)
	}
}
