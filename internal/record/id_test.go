package record

import "testing"

func TestAUsersIDsAreDistinctAndInTheUsersShard(t *testing.T) {
	seen, anonymousShards := map[ID]bool{}, map[uint8]bool{}
	for range 1000 {
		id := NewID("alice")
		if _, ok := ParseID(string(id)); !ok || seen[id] || id.Shard() != ShardOf("alice") {
			t.Fatalf("NewID gave %q: parses %t, repeated %t", id, ok, seen[id])
		}
		seen[id], anonymousShards[NewID("").Shard()] = true, true
	}
	if len(anonymousShards) < Shards/2 {
		t.Errorf("anonymous IDs fell in only %d shards", len(anonymousShards))
	}
}
