package room

import (
	"testing"

	"github.com/rollcall/rollcall/internal/queue"
)

func TestSmallBacklogDoesNotGiveWayToAnotherGroups(t *testing.T) {
	const share = 8 << 20
	large := queue.Queue{Shard: 0, Group: "running"}
	samples := charge([]sample{{queue: large, logouts: 1, bytes: 128 << 10, due: 2, created: 2}}, false)
	for shard := range 256 {
		samples = append(samples, charge([]sample{{queue: queue.Queue{Shard: uint8(shard), Group: "retired"}, logouts: 33, bytes: 1 << 10, due: 1}}, false)...)
	}
	if excess := excessOf(samples, share); excess[large] != 0 || len(excess) == 0 {
		t.Errorf("dropped %v, want some of the retired group's logouts and no other", excess)
	}
}
