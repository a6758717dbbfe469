package store

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

// Excess is something that is dropped when it has more than its share of Redis.
type Excess string

// What can give way. The values are labels of a metric.
const (
	NewVisitors       Excess = "new_visitors"       // anonymous conversations whose client never came back
	ReturningVisitors Excess = "returning_visitors" // the other anonymous conversations
	GroupLogouts      Excess = "group_logouts"      // logouts that wait for a group of listeners
	UserLeftovers     Excess = "user_leftovers"     // what one user's ended conversations hold
)

// Excesses lists them all.
var Excesses = [...]Excess{NewVisitors, ReturningVisitors, GroupLogouts, UserLeftovers}

// reportInterval is the least time between two reports of one Excess by one instance.
const reportInterval = 5 * time.Second

// unreported is how much has given way since the last report, and when that was.
type unreported struct{ count, since atomic.Int64 }

var tallyScript = Script(lua("tally"))

// GaveWay counts n things that were dropped to keep room for users. It does not wait: a report
// follows, to the log and to a tally in Redis for "rollcall doctor".
func (s *Store) GaveWay(ctx context.Context, what Excess, n int) {
	if n <= 0 {
		return
	}
	if o := s.Observer(); o != nil {
		o.GaveWay(ctx, what, n)
	}
	entry, _ := s.unreported.LoadOrStore(what, new(unreported))
	if u := entry.(*unreported); u.count.Add(int64(n)) == int64(n) { // otherwise a report is on its way
		time.AfterFunc(reportInterval-time.Since(time.UnixMilli(u.since.Load())), func() {
			u.since.Store(time.Now().UnixMilli())
			s.report(what, u.count.Swap(0))
		})
	}
}

func (s *Store) report(what Excess, n int64) {
	s.Logger.Warn("rollcall: dropped what had more than its share of Redis; run rollcall doctor", "what", string(what), "count", n)
	c := s.Call(tallyScript, 0).Key(record.Tally, string(what)).Arg(Number(n), Millis(s.Retention))
	_, _ = s.Commit(context.Background(), c) // the log has it
}
