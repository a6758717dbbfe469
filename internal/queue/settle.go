package queue

import (
	"context"
	"time"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Outcome is what became of a claim.
type Outcome string

// The outcomes that a holder reports, and the two that it may be answered.
const (
	Done        Outcome = "done"
	Extend      Outcome = "extend"      // keep the lease for Delay more
	Stuck       Outcome = "stuck"       // the same, and let the counts show it
	Retry       Outcome = "retry"       // give it up, to be due again after Delay
	Release     Outcome = "release"     // the same, as if there had been no attempt
	Interrupted Outcome = "interrupted" // the same, but it was one, and is never dropped
	Lost        Outcome = "lost"
	Dropped     Outcome = "dropped" // a retry would come after the retention
)

// Settlement is the holder's word on one claim.
type Settlement struct {
	*Claim
	Outcome Outcome
	Delay   time.Duration
}

// Settle records settlements, and returns those that were lost or dropped instead.
// It is urgent: if it comes after the lease, a logout runs twice.
func (s *Service) Settle(ctx context.Context, lease *Lease, settlements ...Settlement) (map[record.ID]Outcome, error) {
	c, instead := s.withQueues(s.store.ShardCall(settleScript, lease.In.Shard), lease.In).Arg(lease.fence), map[record.ID]Outcome{}
	for _, st := range settlements {
		var tombstone, until string
		if (st.Outcome == Done || st.Outcome == Retry) && st.tombstone != nil {
			tombstone, until = st.tombstone.Body, store.Number(st.tombstone.Until)
		}
		c.Conversations(st.ID).Arg(st.Member(), string(st.Outcome), store.Millis(st.Delay), tombstone, until)
	}
	c.Reply = func(w *record.Words) {
		for w.More() {
			id, outcome := w.ID(), Outcome(w.Next())
			w.Expect(outcome == Lost || outcome == Dropped)
			instead[id] = outcome
		}
	}
	_, err := s.store.Commit(link.Urgent(ctx), c)
	return instead, err
}
