package room

import (
	"context"
	"fmt"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// shed removes visitors of a shard until they fit into its share. One call at a time does that and
// the others wait, so a flood cannot outrun it.
func (k *Keeper) shed(ctx context.Context, shard uint8, needed int64) {
	share := k.store.VisitorShare(ctx, shard)
	if needed <= share {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, k.store.OpTimeout/2)
	defer cancel()
	done := make(chan struct{})
	if other, underWay := k.shedding.LoadOrStore(shard, done); underWay {
		select {
		case <-other.(chan struct{}):
		case <-ctx.Done():
		}
		return
	}
	defer close(done)
	defer k.shedding.Delete(shard)
	for next := []record.ID(nil); needed > share; {
		var fresh, returning int64
		c := k.store.ShardCall(shedScript, shard).Key(record.Visitors, "").Conversations(next...)
		c.Arg(store.Number(share), fmt.Sprintf("%02x", shard))
		c.Reply = func(w *record.Words) { needed, fresh, returning, next = w.Number(), w.Number(), w.Number(), w.IDs() }
		_, err := k.store.Commit(ctx, c)
		k.GaveWay(ctx, store.NewVisitors, int(fresh))
		k.GaveWay(ctx, store.ReturningVisitors, int(returning))
		if err != nil {
			return
		}
	}
}
