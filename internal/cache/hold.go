package cache

import (
	"context"
	_ "embed"
	"time"

	"github.com/rollcall/rollcall/internal/cache/recall"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

var (
	//go:embed hold.lua
	holdSource string
	holdScript = store.Script(holdSource)
)

// keepFor is how long a read may stand in for others: until the next renewal or, if
// that is overdue, the next check of the seat.
func keepFor(h *record.Head) time.Duration {
	left := h.UntilRenewal()
	if left <= 0 {
		left = h.UntilCheck()
	}
	return min(left, h.Remaining(), h.Retention())
}

// register records a holder of a conversation that has been read. A long hold outlasts a few
// renewals. Only a later read can be kept. It gives [store.ErrConflict] if there are too many holders.
func (c *Cache) register(ctx context.Context, h *record.Head, holder recall.Holder, long bool) error {
	left := keepFor(h)
	if long {
		left += (recall.LongHold - 1) * h.RenewalInterval()
	}
	until := h.ReadAt().Add(min(left, h.Remaining(), h.Retention()))
	call := c.store.Call(holdScript, h.ID.Shard()).Conversations(h.ID)
	call.Arg(string(holder), store.Number(h.ReadAt().UnixMilli()), store.Number(until.UnixMilli()), store.Number(recall.MaxHolders*len(holder)))
	_, err := c.store.Commit(ctx, call)
	return err
}
