package queue

import (
	"cmp"
	"context"
	"errors"
	"slices"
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
	if err := cmp.Or(store.Each(ctx, queuesOf(g), s.makeDue)...); err != nil {
		return 0, err
	}
	dropped, err := s.dropAll(ctx, g)
	if dropped == 0 && err == nil {
		return 0, unlisted
	}
	return dropped, err
}

// makeDue ends the leases and the pauses before retries in a lapsed group's queue.
func (s *Service) makeDue(ctx context.Context, q Queue) error {
	key, _ := s.keysOf(q)
	for {
		entries, now, err := s.readDue(ctx, q, "+inf", "-inf", "rev", "limit", 0, MaxClaims)
		if errors.Is(err, record.ErrDamaged) { // dropAll removes it
			return nil
		} else if err != nil || len(entries) == 0 || entries[0].Score <= float64(now) {
			return err
		}
		if err := s.stillLapsed(ctx, q.Group); err != nil {
			return err
		}
		args := []any{"zadd", key.Name, "xx"}
		for _, entry := range entries {
			args = append(args, now, entry.Member)
		}
		if err := s.store.Link.Write(ctx, key, args...); err != nil {
			return err
		}
	}
}

// stillLapsed, after a look at a group's queue, shows that none of what was seen there
// came after the group's return.
func (s *Service) stillLapsed(ctx context.Context, g Group) error {
	roster, err := s.Roster(ctx)
	if _, active := roster.Find(g); active {
		return ErrGroupIsBack
	}
	return err
}

// HasOwn reports whether any logout is in a group's own queues.
func (s *Service) HasOwn(ctx context.Context, g Group) (bool, error) {
	found, errs := store.InParallel(ctx, queuesOf(g), s.occupied)
	return slices.Contains(found, true), cmp.Or(errs...)
}

func (s *Service) occupied(ctx context.Context, q Queue) (bool, error) {
	entries, _, err := s.readDue(ctx, q, "-inf", "+inf", "limit", 0, 1)
	if errors.Is(err, record.ErrDamaged) { // the next logout replaces it
		return false, nil
	}
	return len(entries) > 0, err
}

// Forget drops what is left for an obsolete group, and takes it off the roster once that
// is all.
func (s *Service) Forget(ctx context.Context, g Group) error {
	dropped, err := s.dropAll(ctx, g)
	if dropped > 0 {
		s.store.Logger.ErrorContext(ctx, "rollcall: dropped the logouts of a group that has lapsed", "group", string(g), "count", dropped)
		if o := s.store.Observer(); o != nil {
			o.Dropped(ctx, string(g), dropped)
		}
	}
	var left bool
	if err == nil {
		left, err = s.HasOwn(ctx, g)
	}
	if err == nil && !left {
		err = s.editEntry(ctx, g, func(e *Enrolment, _ time.Time) bool { return !e.Obsolete })
	}
	if errors.Is(err, record.ErrNotFound) || errors.Is(err, ErrGroupIsBack) { // the first, if another listener was quicker
		return nil
	}
	return err
}

// dropAll settles a lapsed group's logouts that are due, as a handler that does nothing would.
func (s *Service) dropAll(ctx context.Context, g Group) (total int, _ error) {
	counts, errs := store.InParallel(ctx, queuesOf(g), func(ctx context.Context, q Queue) (n int, _ error) {
		for {
			due, err := s.Due(ctx, q, Cursor{}, MaxClaims)
			if errors.Is(err, record.ErrDamaged) {
				due, queue := s.keysOf(q)
				return n, s.store.Link.Write(ctx, due, "del", due.Name, queue.Name)
			}
			if err != nil || len(due.All()) == 0 {
				return n, err
			}
			if err := s.stillLapsed(ctx, g); err != nil {
				return n, err
			}
			lease, err := s.Claim(ctx, Request{From: q, Due: due.All(), Term: s.store.ResendWindow})
			if err != nil || len(lease.Claims) == 0 {
				return n, err
			}
			done := make([]Settlement, len(lease.Claims))
			for i := range lease.Claims {
				done[i] = Settlement{Claim: &lease.Claims[i], Outcome: Done}
				_, _ = s.Read(ctx, done[i].Claim) // for its tombstone; without one, it is left to its TTL
			}
			if _, err := s.Settle(ctx, lease, done...); err != nil {
				return n, err
			}
			n += len(done)
		}
	})
	for _, n := range counts {
		total += n
	}
	return total, cmp.Or(errs...)
}
