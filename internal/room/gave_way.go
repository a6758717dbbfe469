package room

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// reportInterval is the least time between two reports of one Excess by one instance.
const reportInterval = 5 * time.Second

// unreported is how much has given way since the last report, and when that was.
type unreported struct{ count, since atomic.Int64 }

// GaveWay counts n things that were dropped to keep room for users. It does not wait: a report
// follows, to the log and to a tally in Redis for "rollcall doctor".
func (k *Keeper) GaveWay(ctx context.Context, what store.Excess, n int) {
	if n <= 0 {
		return
	}
	if o := k.store.Observer(); o != nil {
		o.GaveWay(ctx, what, n)
	}
	entry, _ := k.unreported.LoadOrStore(what, new(unreported))
	if u := entry.(*unreported); u.count.Add(int64(n)) == int64(n) { // otherwise a report is on its way
		time.AfterFunc(reportInterval-time.Since(time.UnixMilli(u.since.Load())), func() {
			u.since.Store(time.Now().UnixMilli())
			k.report(what, u.count.Swap(0))
		})
	}
}

func (k *Keeper) report(what store.Excess, n int64) {
	k.store.Logger.Warn("rollcall: dropped what had more than its share of Redis; run rollcall doctor", "what", string(what), "count", n)
	c := k.store.Call(tallyScript, 0).Key(record.Tally, string(what)).Arg(store.Number(n), store.Millis(k.store.Retention))
	_, _ = k.store.Commit(context.Background(), c) // the log has it
}
