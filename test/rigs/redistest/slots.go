package redistest

import (
	"context"
	"slices"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// slotOwners returns the address of each slot's master, as s sees it, or "" for
// none. That happens in a sound failover: a node that hears from the demoted
// master before it hears from the heir leaves the slots unassigned in between.
func (s *Server) slotOwners() []string {
	owners := make([]string, slotCount)
	for _, r := range s.admin.ClusterSlots(context.Background()).Val() { //nolint:staticcheck // Redis 6.2 has no CLUSTER SHARDS
		for slot := r.Start; slot <= r.End; slot++ {
			owners[slot] = r.Nodes[0].Addr
		}
	}
	return owners
}

// owners waits for a view in which every slot has a master.
func (c *Cluster) owners(t testing.TB) (owners []string) {
	t.Helper()
	node := c.anyNode(t)
	testenv.Eventually(t, node.Addr()+" to know a master for every slot", func() bool {
		owners = node.slotOwners()
		return !slices.Contains(owners, "")
	})
	return owners
}

// nodeAt returns the node with that address, or nil.
func (c *Cluster) nodeAt(addr string) *Server {
	if i := slices.Index(addrs(c.nodes), addr); i >= 0 {
		return c.nodes[i]
	}
	return nil
}

func (c *Cluster) anyNode(t testing.TB) *Server {
	t.Helper()
	nodes := c.running()
	if len(nodes) == 0 {
		t.Fatal("no node of the cluster is running")
	}
	return nodes[0]
}

// Slots returns the slots that master serves, in order.
func (c *Cluster) Slots(t testing.TB, master *Server) []int {
	t.Helper()
	var slots []int
	addr := master.Addr()
	for slot, owner := range c.owners(t) {
		if owner == addr {
			slots = append(slots, slot)
		}
	}
	return slots
}

// SlotOf returns the slot of key.
func (c *Cluster) SlotOf(t testing.TB, key string) int {
	t.Helper()
	slot, err := c.anyNode(t).admin.ClusterKeySlot(context.Background(), key).Result()
	check(t, "CLUSTER KEYSLOT", err)
	return int(slot)
}

// MasterOfSlot returns the master that serves slot.
func (c *Cluster) MasterOfSlot(t testing.TB, slot int) *Server {
	t.Helper()
	addr := c.owners(t)[slot]
	master := c.nodeAt(addr)
	if master == nil {
		t.Fatalf("slot %d is served by %s, which is no node of this cluster", slot, addr)
	}
	return master
}

// MoveSlots moves slots and their keys between masters while clients go on
// working. Keys move a few at a time, so clients meet half-moved slots.
func (c *Cluster) MoveSlots(t testing.TB, from, to *Server, slots ...int) {
	t.Helper()
	for batch := range slices.Chunk(slots, 64) {
		c.BeginMove(t, from, to, batch...).finish(t)
	}
	c.Settle(t)
}

// Move is a migration of slots that a test can hold half done.
type Move struct {
	cluster  *Cluster
	from, to *Server
	slots    []int
}

// BeginMove marks slots as migrating, and moves no key yet.
func (c *Cluster) BeginMove(t testing.TB, from, to *Server, slots ...int) *Move {
	t.Helper()
	m := &Move{cluster: c, from: from, to: to, slots: slots}
	m.setSlots(t, to, "IMPORTING", from)
	m.setSlots(t, from, "MIGRATING", to)
	return m
}

func (m *Move) setSlots(t testing.TB, on *Server, state string, peer *Server) {
	t.Helper()
	ctx := context.Background()
	_, err := on.admin.Pipelined(ctx, func(p redis.Pipeliner) error {
		for _, slot := range m.slots {
			p.Do(ctx, "CLUSTER", "SETSLOT", slot, state, m.cluster.ids[peer])
		}
		return nil
	})
	// A master that has given its last slot away may already be a replica.
	if err != nil && (state != "NODE" || on.isMaster()) {
		t.Fatalf("CLUSTER SETSLOT %s on %s: %v", state, on.Addr(), err)
	}
}

// Keys moves the given keys, which must share one of the migrating slots.
func (m *Move) Keys(t testing.TB, keys ...string) {
	t.Helper()
	args := []any{"MIGRATE", host, m.to.port, "", 0, testenv.Patience.Milliseconds()}
	if m.to.password != "" {
		args = append(args, "AUTH", m.to.password)
	}
	args = append(args, "KEYS")
	for _, key := range keys {
		args = append(args, key)
	}
	m.from.do(t, args...)
}

// Finish moves the remaining keys and hands the slots over.
func (m *Move) Finish(t testing.TB) {
	t.Helper()
	m.finish(t)
	m.cluster.Settle(t)
}

func (m *Move) finish(t testing.TB) {
	t.Helper()
	// A migrating slot gains no keys, so one that is empty now can be passed over.
	ctx := context.Background()
	pipe := m.from.admin.Pipeline()
	counts := make([]*redis.IntCmd, len(m.slots))
	for i, slot := range m.slots {
		counts[i] = pipe.ClusterCountKeysInSlot(ctx, slot)
	}
	_, err := pipe.Exec(ctx)
	check(t, "CLUSTER COUNTKEYSINSLOT", err)
	for i, slot := range m.slots {
		for counts[i].Val() > 0 {
			keys, err := m.from.admin.ClusterGetKeysInSlot(ctx, slot, 10).Result()
			check(t, "CLUSTER GETKEYSINSLOT", err)
			if len(keys) == 0 {
				break
			}
			m.Keys(t, keys...)
		}
	}
	m.setSlots(t, m.to, "NODE", m.to)
	m.setSlots(t, m.from, "NODE", m.to)
}
