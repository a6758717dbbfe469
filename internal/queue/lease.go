package queue

import (
	"context"
	"errors"
	"math/bits"
	"slices"
	"strconv"
	"time"

	"github.com/rollcall/rollcall/internal/cache/recall"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// MaxClaims bounds the work of one script.
const MaxClaims = 32

// Request asks for logouts that have been seen to be due.
type Request struct {
	From Queue
	// Due has from one to [MaxClaims] members.
	Due []record.Ref
	// Group is the caller's. Owed is all the groups that get what is in a common queue, oldest first.
	Group Group
	Owed  []Group
	// Term is how long the lease lasts.
	Term time.Duration

	early bool // takes them even if they are leased, or wait for a retry
}

// Lease is a set of claims that were taken together.
type Lease struct {
	Claims []Claim
	// In is the queue that has them now.
	In Queue
	// Postponed counts members of a newer format, which were left for others.
	Postponed int64

	request Request
	fence   string
}

// Claim is a logout that this instance may run, for as long as it holds the lease.
type Claim struct {
	record.End
	At      time.Time
	Last    bool
	Attempt int
	// Left is how much of the retention was left at the claim.
	Left time.Duration
	// Age is the time since At. [Service.Read] fills it in.
	Age time.Duration

	bytes     int64
	tombstone *record.Tombstone // nil until the conversation has been read
}

// Claim takes those members that are still due. Beside an error, the Lease is for [Service.Unclaim].
func (s *Service) Claim(ctx context.Context, req Request) (*Lease, error) {
	l := &Lease{request: req, fence: record.Random()}
	return l, s.claim(ctx, l)
}

func (s *Service) claim(ctx context.Context, l *Lease) error {
	req, to, own := l.request, []Queue{l.request.From}, 0
	if req.From.Group == "" && len(req.Owed) > 1 {
		to, own = nil, slices.Index(req.Owed, req.Group)
		for _, g := range req.Owed {
			to = append(to, Queue{req.From.Shard, g})
		}
	}
	l.In = to[own]

	c := s.WithQueues(s.WithQueues(s.store.ShardCall(claimScript, req.From.Shard), req.From), to...)
	c.Keys[0] = s.store.Keys.Of(c.Shard, record.Receipt, l.fence).Name // the same for Unclaim
	c.Arg(l.fence, store.Millis(req.Term), s.store.Keys.Expiries, store.Number(len(to)), store.Number(own+1), strconv.FormatBool(req.early))
	c.Users = make(map[record.ID]string, len(req.Due))
	for _, ref := range req.Due {
		c.Conversations(ref.ID).Index(ref.User).Arg(ref.Member()).Users[ref.ID] = ref.User
	}
	c.Reply = func(w *record.Words) {
		for l.Postponed, l.Claims = w.Number(), nil; w.More(); {
			id := w.ID()
			end := record.End{Ref: record.Ref{ID: id, User: c.Users[id]}, Reason: record.ParseReason(w.Next())}
			l.Claims = append(l.Claims, Claim{
				End: end, At: time.UnixMilli(w.Number()), Last: w.Number() == 1, Attempt: int(w.Number()),
				Left: record.Duration(w.Number()), bytes: w.Number(),
			})
			w.Expect(end.User != "")
		}
	}
	_, err := s.store.Commit(ctx, c)
	return err
}

// Unclaim releases whatever a Claim that failed may have taken all the same. It
// repeats that first, so that a copy which is still on its way finds the receipt.
func (s *Service) Unclaim(ctx context.Context, failed *Lease) error {
	if err := s.claim(ctx, failed); err != nil {
		return err
	}
	var settlements []Settlement
	for _, ref := range failed.request.Due {
		settlements = append(settlements, Settlement{Claim: &Claim{End: record.End{Ref: ref}}, Outcome: Release})
	}
	_, err := s.Settle(ctx, failed, settlements...)
	return err
}

// Read returns the conversation of a claim, once no cache has it.
func (s *Service) Read(ctx context.Context, c *Claim) (*record.Record, error) {
	r, err := s.store.ReadWithin(ctx, c.ID, c.bytes)
	if c.Age = max(time.Since(c.At), 0); errors.Is(err, record.ErrDamaged) {
		c.tombstone = new(record.Tombstone)
	}
	if err != nil {
		return nil, err
	} else if r.IsTombstone() {
		return nil, record.ErrNotFound
	}
	c.Age, c.tombstone = max(r.ReadAt().Sub(c.At), 0), new(r.Tombstone(c.Reason, c.At, s.store.ResendWindow))
	if held, ok := recall.HeldAt(&r.Head); ok { // whoever ended it may have died before the recall was over
		held.Ended = true
		if err := s.store.Recalls.Recall(ctx, []recall.Held{held}); err != nil {
			return nil, err
		}
	}
	if c.Reason != record.Logout && !c.Reason.Expiry() {
		_ = s.store.KeepPointer(ctx, &r.Head, -c.Age) // only shortens a TTL
	}
	return r, nil
}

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

// PauseError is a logout's error that asks its listener to start no logout for so long.
type PauseError time.Duration

func (p PauseError) Error() string { return "pausing for " + time.Duration(p).String() }

// Settlement is the holder's word on one claim.
type Settlement struct {
	*Claim
	Outcome Outcome
	Delay   time.Duration
}

// Settle records settlements, and returns those that were lost or dropped instead.
// It is urgent: if it comes after the lease, a logout runs twice.
func (s *Service) Settle(ctx context.Context, lease *Lease, settlements ...Settlement) (map[record.ID]Outcome, error) {
	c, instead := s.WithQueues(s.store.ShardCall(settleScript, lease.In.Shard), lease.In).Arg(lease.fence), map[record.ID]Outcome{}
	keys, cutShort := map[record.ID]record.Digest{}, []record.ID(nil)
	for _, st := range settlements {
		t, until := record.Tombstone{}, ""
		if (st.Outcome == Done || st.Outcome == Retry) && st.tombstone != nil {
			t, until = *st.tombstone, store.Number(st.tombstone.Until)
		}
		lasts := max(t.Until-st.At.UnixMilli(), 0)
		kind := store.Number(bits.Len64(uint64(lasts))) // so that lasting tombstones do not crowd out brief ones
		if keys[st.ID] = t.Key; t.Key != "" {
			kind = store.Keyed
		}
		c.Conversations(st.ID).Key(record.Allowance, store.AllowanceName(st.User, kind))
		c.Arg(st.Member(), string(st.Outcome), store.Millis(st.Delay), t.Body, until, store.Number(t.Needed), store.Number(lasts), kind)
	}
	c.Reply = func(w *record.Words) {
		for range min(w.Number(), MaxClaims) {
			cutShort = append(cutShort, w.ID())
		}
		c.Pressure.CutShort = len(cutShort)
		for w.More() {
			id, outcome := w.ID(), Outcome(w.Next())
			w.Expect(outcome == Lost || outcome == Dropped)
			instead[id] = outcome
		}
	}
	_, err := s.store.Commit(link.Urgent(ctx), c)
	cutShort = slices.DeleteFunc(cutShort, func(id record.ID) bool { return keys[id] == "" })
	_ = store.Each(ctx, cutShort, func(ctx context.Context, id record.ID) error { return s.store.ReleaseKey(ctx, keys[id], id) }) // only shortens a TTL
	return instead, err
}
