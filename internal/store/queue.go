package store

import (
	"cmp"
	"context"
	"time"

	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/link"
)

// MaxClaims bounds the work of one script.
const MaxClaims = 32

// Claim is a logout that this instance may run, for as long as it holds the lease.
type Claim struct {
	format.End
	At      time.Time
	Last    bool
	Attempt int
	// Left is how much of the retention was left at the claim.
	Left    time.Duration
	Age     time.Duration // since At, if that is known
	Success Outcome       // to report if the logout succeeds

	bytes  int64
	shared bool // other groups may need the data
}

// Lease is a group of claims that were taken together. It is claim.lua's reply.
type Lease struct {
	Claims []Claim
	// Postponed counts members of a newer format, which were left for others.
	Postponed int64

	claimRequest
}

type claimRequest struct {
	queue Queue
	fence string
	term  time.Duration
	due   []format.Ref
	users map[format.ID]string
}

func (q claimRequest) encode(s *Store) *call {
	c := s.queueCall(claimScript, q.queue, q.fence, millis(q.term), s.expiriesOn)
	c.Keys[0] = s.Keys.Of(c.Shard, format.Receipt, q.fence).Name // the same each time
	s.addMembers(c, q.due)
	return c
}

func (l *Lease) decode(w *format.Words) {
	for l.Postponed = w.Number(); w.More(); {
		id := w.ID()
		end := format.End{Ref: format.Ref{ID: id, User: l.users[id]}, Reason: format.ParseReason(w.Next())}
		l.Claims = append(l.Claims, Claim{
			End: end, At: time.UnixMilli(w.Number()), Last: w.Number() == 1, Attempt: int(w.Number()),
			Left: format.Duration(w.Number()), bytes: w.Number(), shared: l.queue.Group != "",
		})
		w.Expect(end.User != "")
	}
}

// Claim takes those of a queue's members that are still due. There must be from
// one to [MaxClaims]. Beside an error, the Lease is for [Store.Unclaim].
func (s *Store) Claim(ctx context.Context, q Queue, due []format.Ref, term time.Duration) (*Lease, error) {
	lease := &Lease{claimRequest: claimRequest{q, format.Random(), term, due, usersOf(due)}}
	_, err := s.commit(ctx, lease.claimRequest, lease)
	return lease, err
}

// Unclaim releases whatever a Claim that failed may have taken all the same. It
// repeats that first, so that a copy which is still on its way finds the receipt.
func (s *Store) Unclaim(ctx context.Context, failed *Lease) error {
	if _, err := s.commit(ctx, failed.claimRequest, &Lease{claimRequest: failed.claimRequest}); err != nil {
		return err
	}
	settlements := make([]Settlement, len(failed.due))
	for i, ref := range failed.due {
		settlements[i] = Settlement{Ref: ref, Outcome: Release}
	}
	_, err := s.Settle(ctx, failed, settlements...)
	return err
}

// ReadClaimed returns the record of a claim once no cache has it, and fills in c.Age and c.Success.
func (s *Store) ReadClaimed(ctx context.Context, c *Claim) (*format.Record, error) {
	fields, now, err := s.readWithin(ctx, c.ID, c.bytes)
	c.Age, c.Success = max(format.Duration(now-c.At.UnixMilli()), 0), Done
	if err != nil {
		return nil, err
	}
	r, err := format.DecodeRecord(c.ID, fields, now)
	if err != nil || r.Tombstone() {
		return nil, cmp.Or(err, format.ErrNotFound)
	}
	if held, ok := r.Held(); ok { // whoever ended it may have died before the recall was over
		held.Ended = true
		if err := s.Recalls.Recall(ctx, []format.Held{held}); err != nil {
			return nil, err
		}
	}
	switch {
	case r.Ended().Expiry() && r.Age() > s.resendWindow && !r.Extended() && !c.shared: // the usual case, which spares the script a read
		c.Success = erase
	case c.Reason != format.Logout && !c.Reason.Expiry():
		_ = s.keepPointer(ctx, r, -c.Age) // only shortens a TTL
	}
	return r, nil
}

// Outcome is what became of a claim.
type Outcome string

// The outcomes that a holder reports, and the two that it may be answered.
const (
	Done        Outcome = "done"
	erase       Outcome = "erase"       // done, and it needs no tombstone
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
	format.Ref
	Outcome Outcome
	Delay   time.Duration
}

type settleRequest struct {
	lease       *Lease
	settlements []Settlement
}

func (q settleRequest) encode(s *Store) *call {
	c := s.queueCall(settleScript, q.lease.queue, q.lease.fence, string(q.lease.queue.Group))
	s.addKey(c, format.Alarm, "")
	s.addKey(c, format.TagIndex, "")
	for _, st := range q.settlements {
		c.Keys = append(c.Keys, s.Keys.Conversation(st.ID).Name)
		c.Args = append(c.Args, st.Member(), string(st.Outcome), millis(st.Delay))
	}
	return c
}

type settleReply map[format.ID]Outcome

func (r settleReply) decode(w *format.Words) {
	for w.More() {
		id, outcome := w.ID(), Outcome(w.Next())
		w.Expect(outcome == Lost || outcome == Dropped)
		r[id] = outcome
	}
}

// Settle records settlements, and returns those that were lost or dropped instead.
// It is urgent: if it comes after the lease, a logout runs twice.
func (s *Store) Settle(ctx context.Context, lease *Lease, settlements ...Settlement) (map[format.ID]Outcome, error) {
	instead := settleReply{}
	_, err := s.commit(link.Urgent(ctx), settleRequest{lease, settlements}, instead)
	return instead, err
}
