package queue

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// ErrGroupIsBack says that a group enrolled again while its logouts were being dropped.
var ErrGroupIsBack = errors.New("rollcall: the group has enrolled again")

// RemoveGroup makes a group lapse now, and drops and counts the logouts in its own
// queues. It gives [record.ErrNotFound] if there is no trace of the group.
func (s *Service) RemoveGroup(ctx context.Context, g Group) (dropped int, _ error) {
	unlisted := s.editEntry(ctx, g, func(e *Enrolment, now time.Time) (keep bool) {
		if !e.Lapsed {
			e.Lapse = now
		}
		return true
	})
	if unlisted != nil && !errors.Is(unlisted, record.ErrNotFound) { // its queues can outlast a roster that was lost
		return 0, unlisted
	}
	dropped, err := s.dropAll(ctx, g)
	if dropped == 0 && err == nil {
		return 0, unlisted
	}
	return dropped, err
}

// Forget drops what is left for an obsolete group, and then takes it off the roster.
func (s *Service) Forget(ctx context.Context, g Group) error {
	dropped, err := s.dropAll(ctx, g)
	if dropped > 0 {
		s.store.Logger.ErrorContext(ctx, "rollcall: dropped the logouts of a group that has lapsed", "group", string(g), "count", dropped)
	}
	s.CountDropped(ctx, g, dropped)
	if err == nil {
		err = s.editEntry(ctx, g, func(e *Enrolment, _ time.Time) bool { return !e.Obsolete })
	}
	if errors.Is(err, record.ErrNotFound) || errors.Is(err, ErrGroupIsBack) { // the first, if another listener was quicker
		return nil
	}
	return err
}

// CountDropped tells the Observer of logouts that were given up.
func (s *Service) CountDropped(ctx context.Context, g Group, n int) {
	if o := s.store.Observer(); o != nil && n > 0 {
		o.Dropped(ctx, string(g), n)
	}
}

// dropAll drops all of a lapsed group's logouts.
func (s *Service) dropAll(ctx context.Context, g Group) (int, error) {
	var total atomic.Int64
	err := store.Each(ctx, queuesOf(g), func(ctx context.Context, q Queue) error {
		for {
			n, err := s.dropSome(ctx, q)
			if total.Add(int64(n)); n == 0 {
				return err
			}
		}
	})
	return int(total.Load()), err
}

func (s *Service) dropSome(ctx context.Context, q Queue) (int, error) {
	due, err := s.Due(ctx, q, Everything, MaxClaims)
	if errors.Is(err, record.ErrDamaged) {
		due, logouts := s.keysOf(q)
		return 0, s.store.Link.Write(ctx, due, "del", due.Name, logouts.Name)
	} else if err != nil || len(due.All()) == 0 {
		return 0, err
	}
	// Read after the queue, the roster shows that none of these came after the group's return.
	roster, err := s.Roster(ctx)
	if _, active := roster.Find(q.Group); active || err != nil {
		return 0, cmp.Or(err, ErrGroupIsBack)
	}
	return s.Drop(ctx, q, due.All(), false)
}

// Drop settles logouts as a handler that does nothing would, and counts them. If that is for room,
// their tombstones last no longer than they must.
func (s *Service) Drop(ctx context.Context, q Queue, refs []record.Ref, forRoom bool) (int, error) {
	lease, err := s.Claim(ctx, Request{From: q, Due: refs, Term: s.store.ResendWindow, early: true})
	if err != nil || len(lease.Claims) == 0 {
		return 0, err
	}
	done := make([]Settlement, len(lease.Claims))
	for i := range lease.Claims {
		done[i] = Settlement{Claim: &lease.Claims[i], Outcome: Done}
	}
	_ = store.Each(ctx, done, func(ctx context.Context, st Settlement) error {
		_, err := s.Read(ctx, st.Claim) // for its tombstone; without one, it is left to its TTL
		if forRoom && st.tombstone != nil && st.tombstone.Key == "" {
			st.tombstone.Until = st.tombstone.Needed
		}
		return err
	})
	lost, err := s.Settle(ctx, lease, done...)
	if err != nil {
		return 0, err
	}
	return len(done) - len(lost), nil
}
