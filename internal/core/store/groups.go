package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/rollcall/rollcall/internal/core/format"
	"github.com/rollcall/rollcall/internal/core/link"
)

// ErrTooManyGroups refuses a group that is not on the roster yet.
var ErrTooManyGroups = fmt.Errorf("%w: there are %d groups of listeners already; one that was removed or has lapsed counts for one more retention",
	format.ErrTooLarge, format.MaxGroups)

// Roster reads the groups.
func (s *Store) Roster(ctx context.Context) (format.Roster, error) {
	fields, now, err := s.readHash(ctx, s.Keys.Of(0, format.Groups, ""))
	if errors.Is(err, format.ErrDamaged) { // the next enrolment replaces it
		return nil, nil
	}
	return format.DecodeRoster(fields, now), err
}

// EnrolEvery is how often a group that is running enrols again.
func (s *Store) EnrolEvery() time.Duration {
	return min(max(s.Retention/16, time.Second/2), time.Minute)
}

type rosterRequest struct {
	group  format.Group
	action string
}

func (q rosterRequest) encode(s *Store) *call {
	// The last listener may stop just before it would have enrolled again.
	c := s.shardCall(rosterScript, 0, string(q.group), q.action, millis(s.Retention+2*s.EnrolEvery()), strconv.Itoa(format.MaxGroups))
	s.addKey(c, format.Groups, "")
	return c
}

// Enrol puts a group on the roster, or keeps it from lapsing for another retention.
func (s *Store) Enrol(ctx context.Context, g format.Group) error {
	_, err := s.commit(link.Urgent(ctx), rosterRequest{g, "enrol"}, nil)
	return err
}

// RemoveGroup makes a group lapse now, and drops and counts the logouts that are due
// to it. It gives [format.ErrNotFound] for a group that is not on the roster.
func (s *Store) RemoveGroup(ctx context.Context, g format.Group) (dropped int, err error) {
	if _, err := s.commit(ctx, rosterRequest{g, "remove"}, nil); err != nil {
		return 0, err
	}
	return s.dropAll(ctx, g)
}

// Forget drops what is left for an obsolete group, and then takes it off the roster.
// A group that has the roster to itself looks only at the common queues. So if one
// is active, this waits for a later call unless that one's own queues are empty.
func (s *Store) Forget(ctx context.Context, g format.Group, active []format.Group) error {
	if len(active) == 1 {
		if own, err := s.statsOf(ctx, active[0]); err != nil || own.Live+own.Backlog > 0 {
			return err
		}
	}
	dropped, err := s.dropAll(ctx, g)
	if dropped > 0 {
		s.Logger.ErrorContext(ctx, "rollcall: dropped the logouts of a group that has lapsed", "group", string(g), "count", dropped)
		if o := s.Observer(); o != nil {
			o.Dropped(ctx, g, dropped)
		}
	}
	if err == nil {
		_, err = s.commit(ctx, rosterRequest{g, "forget"}, nil)
	}
	if errors.Is(err, format.ErrNotFound) { // another listener was quicker
		return nil
	}
	return err
}

// dropAll settles a group's logouts as a handler that does nothing would.
func (s *Store) dropAll(ctx context.Context, g format.Group) (total int, _ error) {
	counts, errs := inParallel(ctx, queuesOf(g), func(ctx context.Context, q Queue) (n int, _ error) {
		for {
			due, err := s.Due(ctx, q, Cursor{}, MaxClaims)
			if err != nil || len(due.All()) == 0 {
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

type shareRequest struct {
	shard  uint8
	due    []format.Ref
	groups []format.Group
}

func (q shareRequest) encode(s *Store) *call {
	c := s.shardCall(shareScript, q.shard, s.expiriesOn)
	s.addKey(c, format.Alarm, "")
	s.addKey(c, format.TagIndex, "")
	s.addMembers(c, q.due)
	for _, g := range q.groups {
		due, queue := s.keysOf(Queue{q.shard, g})
		c.Keys = append(c.Keys, due.Name, queue.Name)
	}
	return c
}

type shareReply struct{ postponed int64 }

func (r *shareReply) decode(w *format.Words) { r.postponed = w.Number() }

// Share gives each of the groups, of which there must be one at least, those of a
// shard's members that are still due. There must be from one to [MaxClaims]. It gives
// [format.ErrNewerFormat] if it left some for a later release.
func (s *Store) Share(ctx context.Context, due []format.Ref, groups []format.Group) error {
	var rep shareReply
	_, err := s.commit(ctx, shareRequest{due[0].ID.Shard(), due, groups}, &rep)
	if err == nil && rep.postponed > 0 {
		return format.ErrNewerFormat
	}
	return err
}
