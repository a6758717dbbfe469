package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/link"
)

var (
	// ErrTooManyGroups refuses a group that gets no logouts yet.
	ErrTooManyGroups = fmt.Errorf("%w: there are %d groups of listeners already; the rollcall command lists and removes them",
		format.ErrTooLarge, format.MaxGroups)
	// ErrGroupIsBack says that a group enrolled again while its logouts were being dropped.
	ErrGroupIsBack = errors.New("rollcall: the group has enrolled again")
)

// Roster reads the groups.
func (s *Store) Roster(ctx context.Context) (format.Roster, error) {
	fields, now, err := s.readHash(ctx, s.Keys.Of(0, format.Groups, ""))
	if errors.Is(err, format.ErrDamaged) { // the next enrolment replaces it
		return nil, nil
	}
	return format.DecodeRoster(fields, now), err
}

// EnrolEvery is how often a group that is running enrols again.
func (s *Store) EnrolEvery() time.Duration { return format.EnrolEvery(s.Retention) }

type rosterRequest struct {
	group  format.Group
	action string
	lost   format.Roster
}

func (q rosterRequest) encode(s *Store) *call {
	// The last listener may stop just before it would have enrolled again.
	c := s.shardCall(rosterScript, 0, string(q.group), q.action, millis(s.Retention+2*s.EnrolEvery()), strconv.Itoa(format.MaxGroups))
	s.addKey(c, format.Groups, "")
	for _, e := range q.lost {
		c.Args = append(c.Args, string(e.Group), e.Encode())
	}
	return c
}

type rosterReply struct{ format.Roster }

func (r *rosterReply) decode(w *format.Words) {
	now, fields := w.Number(), map[string]string{}
	for w.More() {
		name := w.Next()
		fields[name] = fmt.Sprint(w.Number(), w.Number(), w.Number(), w.Number())
	}
	r.Roster = format.DecodeRoster(fields, now)
}

// Enrol puts a group on the roster, or keeps it from lapsing for another retention. It
// puts back the lost entries, mends the damaged ones, and returns the roster.
func (s *Store) Enrol(ctx context.Context, g format.Group, lost format.Roster) (format.Roster, error) {
	var rep rosterReply
	_, err := s.commit(link.Urgent(ctx), rosterRequest{g, "enrol", lost}, &rep)
	return rep.Roster, err
}

// RemoveGroup makes a group lapse now, and drops and counts the logouts in its own
// queues. It gives [format.ErrNotFound] if there is no trace of the group.
func (s *Store) RemoveGroup(ctx context.Context, g format.Group) (dropped int, _ error) {
	_, unlisted := s.commit(ctx, rosterRequest{group: g, action: "remove"}, new(rosterReply))
	if unlisted != nil && !errors.Is(unlisted, format.ErrNotFound) { // its queues can outlast a roster that was lost
		return 0, unlisted
	}
	if _, errs := inParallel(ctx, queuesOf(g), s.makeDue); cmp.Or(errs...) != nil {
		return 0, cmp.Or(errs...)
	}
	dropped, err := s.dropAll(ctx, g)
	if dropped == 0 && err == nil {
		return 0, unlisted
	}
	return dropped, err
}

// makeDue ends the leases and the pauses before retries in a lapsed group's queue.
func (s *Store) makeDue(ctx context.Context, q Queue) (none struct{}, _ error) {
	key, _ := s.keysOf(q)
	for {
		entries, now, err := s.readDue(ctx, q, "+inf", "-inf", "rev", "limit", 0, MaxClaims)
		if errors.Is(err, format.ErrDamaged) { // dropAll removes it
			return none, nil
		} else if err != nil || len(entries) == 0 || entries[0].Score <= float64(now) {
			return none, err
		}
		if err := s.stillLapsed(ctx, q.Group); err != nil {
			return none, err
		}
		args := []any{"zadd", key.Name, "xx"}
		for _, entry := range entries {
			args = append(args, now, entry.Member)
		}
		if err := s.Link.Write(ctx, key, args...); err != nil {
			return none, err
		}
	}
}

// stillLapsed, after a look at a group's queue, shows that none of what was seen there
// came after the group's return.
func (s *Store) stillLapsed(ctx context.Context, g format.Group) error {
	roster, err := s.Roster(ctx)
	if _, active := roster.Find(g); active {
		return ErrGroupIsBack
	}
	return err
}

// HasOwn reports whether any logout is in a group's own queues.
func (s *Store) HasOwn(ctx context.Context, g format.Group) (bool, error) {
	found, errs := inParallel(ctx, queuesOf(g), s.occupied)
	return slices.Contains(found, true), cmp.Or(errs...)
}

func (s *Store) occupied(ctx context.Context, q Queue) (bool, error) {
	entries, _, err := s.readDue(ctx, q, "-inf", "+inf", "limit", 0, 1)
	if errors.Is(err, format.ErrDamaged) { // the next logout replaces it
		return false, nil
	}
	return len(entries) > 0, err
}

// Forget drops what is left for an obsolete group, and takes it off the roster once that
// is all. A group that has the roster to itself is counted only in the common queues. So
// if one is active, that waits for a later call unless its own queues are empty too.
func (s *Store) Forget(ctx context.Context, g format.Group, active []format.Group) error {
	dropped, err := s.dropAll(ctx, g)
	if dropped > 0 {
		s.Logger.ErrorContext(ctx, "rollcall: dropped the logouts of a group that has lapsed", "group", string(g), "count", dropped)
		if o := s.Observer(); o != nil {
			o.Dropped(ctx, g, dropped)
		}
	}
	var left bool
	if err == nil {
		left, err = s.HasOwn(ctx, g)
	}
	if err == nil && !left && len(active) == 1 {
		left, err = s.HasOwn(ctx, active[0])
	}
	if err == nil && !left {
		_, err = s.commit(ctx, rosterRequest{group: g, action: "forget"}, new(rosterReply))
	}
	if errors.Is(err, format.ErrNotFound) || errors.Is(err, ErrGroupIsBack) { // the first, if another listener was quicker
		return nil
	}
	return err
}

// dropAll settles a lapsed group's logouts that are due, as a handler that does nothing would.
func (s *Store) dropAll(ctx context.Context, g format.Group) (total int, _ error) {
	counts, errs := inParallel(ctx, queuesOf(g), func(ctx context.Context, q Queue) (n int, _ error) {
		for {
			due, err := s.Due(ctx, q, Cursor{}, MaxClaims)
			if errors.Is(err, format.ErrDamaged) {
				due, queue := s.keysOf(q)
				return n, s.Link.Write(ctx, due, "del", due.Name, queue.Name)
			}
			if err != nil || len(due.All()) == 0 {
				return n, err
			}
			if err := s.stillLapsed(ctx, g); err != nil {
				return n, err
			}
			lease, err := s.Claim(ctx, q, due.All(), s.resendWindow)
			if err != nil || len(lease.Claims) == 0 {
				return n, err
			}
			done := make([]Settlement, len(lease.Claims))
			for i, claim := range lease.Claims {
				done[i] = Settlement{Ref: claim.Ref, Outcome: Done}
			}
			if _, err := s.commit(ctx, settleRequest{lease, done}, settleReply{}); err != nil {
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
