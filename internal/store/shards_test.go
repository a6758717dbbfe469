package store

import (
	"fmt"
	"testing"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

func TestEachShardHasItsOwnRunOfSlotsWhateverTheKey(t *testing.T) {
	node := redistest.Start(t, "--cluster-enabled", "yes").Admin()
	s := storeOn(t, node)
	const slotsPerShard = 16384 / record.Shards
	for i := range record.Shards {
		shard := uint8(i)
		id := record.ID(fmt.Sprintf("%02x%s", shard, record.Random()))
		want := node.ClusterKeySlot(t.Context(), s.Keys.Of(shard, record.Due, "").Name).Val()
		if int(want)/slotsPerShard != i {
			t.Errorf("shard %d is in slot %d", shard, want)
		}
		for _, key := range []string{
			s.Keys.Conversation(id).Name, s.Keys.Of(shard, record.User, "{other}").Name, s.Keys.Of(shard, record.User, "}").Name,
			s.Keys.Of(shard, record.Queue, "").Name, s.Keys.Of(shard, record.Alarm, "").Name, s.Keys.Of(shard, record.Receipt, record.Random()).Name,
		} {
			if got, err := node.ClusterKeySlot(t.Context(), key).Result(); got != want || err != nil {
				t.Errorf("%s is in slot %d (%v), and its shard in %d", key, got, err, want)
			}
		}
	}
}
