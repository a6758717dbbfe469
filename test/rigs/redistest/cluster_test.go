package redistest_test

import (
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

func TestClusterMovesSlotsToANewMaster(t *testing.T) {
	t.Parallel()
	c := redistest.StartCluster(t, redistest.ClusterConfig{})
	client, ctx := c.NewClient(t), t.Context()
	const keys = 300
	for i := range keys {
		assert.OK(t, client.Set(ctx, strconv.Itoa(i), i, 0).Err())
	}
	from, added := c.Masters(t)[0], c.AddMaster(t)
	held := from.Admin().DBSize(ctx).Val()
	c.MoveSlots(t, from, added, c.Slots(t, from)[:1000]...)
	left, moved := from.Admin().DBSize(ctx).Val(), added.Admin().DBSize(ctx).Val()
	if moved == 0 || left+moved != held || len(c.Slots(t, added)) != 1000 || len(c.Masters(t)) != 4 {
		t.Fatalf("of %d keys, %d stayed and %d moved, with %d slots", held, left, moved, len(c.Slots(t, added)))
	}
	for i := range keys {
		wantValue(t, client, strconv.Itoa(i), strconv.Itoa(i))
	}

	assert.OK(t, client.MSet(ctx, "{a}1", "x", "{a}2", "y").Err())
	slot := c.SlotOf(t, "{a}")
	source := c.MasterOfSlot(t, slot)
	move := c.BeginMove(t, source, added, slot)
	move.Keys(t, "{a}1")
	if err := source.Admin().Get(ctx, "{a}1").Err(); !redis.HasErrorPrefix(err, "ASK") {
		t.Errorf("GET of a moved key = %v, want ASK", err)
	}
	wantValue(t, source.Admin(), "{a}2", "y")
	move.Finish(t)
	wantValue(t, added.Admin(), "{a}2", "y")
}

func TestClusterFailsOver(t *testing.T) {
	t.Parallel()
	c := redistest.StartCluster(t, redistest.ClusterConfig{Replicas: 1})
	assert.OK(t, c.NewClient(t).Set(t.Context(), "k", "v", 0).Err())
	first := c.MasterOfSlot(t, c.SlotOf(t, "k"))
	second := c.Replicas(first)[0]
	if heir := c.Failover(t, first); heir != second {
		t.Fatalf("master is %s, want %s", heir.Addr(), second.Addr())
	}
	wantValue(t, second.Admin(), "k", "v")

	first.CatchUp(t, second)
	second.Kill()
	if heir := c.Failover(t, second); heir != first {
		t.Fatalf("master is %s, want %s", heir.Addr(), first.Addr())
	}
	wantValue(t, first.Admin(), "k", "v")
}

// DELSLOTS gives one node the view that it can have in the middle of a failover,
// until the next message from the slots' master.
func TestClusterWaitsOutAViewWithUnassignedSlots(t *testing.T) {
	t.Parallel()
	c := redistest.StartCluster(t, redistest.ClusterConfig{Replicas: 1})
	bystander, master := c.Nodes()[0], c.MasterOfSlot(t, 16000)
	slots, replica := c.Slots(t, master), c.Replicas(master)[0]
	forget := func() redis.Cmder { return bystander.Admin().ClusterDelSlots(t.Context(), slots...) }

	assert.OK(t, forget().Err())
	if got := c.MasterOfSlot(t, 16000); got != master {
		t.Errorf("the master is %s, want %s", got.Addr(), master.Addr())
	}
	assert.OK(t, forget().Err())
	if got := c.Slots(t, master); len(got) != len(slots) {
		t.Errorf("the master has %d slots, want %d", len(got), len(slots))
	}

	var wg sync.WaitGroup
	t.Cleanup(wg.Wait)
	wg.Go(func() {
		for t.Context().Err() == nil && !strings.Contains(replica.Log(), "Manual failover") {
			time.Sleep(time.Millisecond)
		}
		forget() // refused if the failover has unassigned them already
	})
	if heir := c.Failover(t, master); heir != replica {
		t.Errorf("the heir is %s, want %s", heir.Addr(), replica.Addr())
	}
}
