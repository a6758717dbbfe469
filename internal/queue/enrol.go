package queue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// ErrTooManyGroups refuses a group that gets no logouts yet.
var ErrTooManyGroups = fmt.Errorf("%w: there are %d groups of listeners already; the rollcall command lists and removes them",
	record.ErrTooLarge, MaxGroups)

// Roster reads the groups.
func (s *Service) Roster(ctx context.Context) (Roster, error) {
	fields, now, err := s.readRoster(ctx)
	return decodeRoster(fields, now), err
}

func (s *Service) readRoster(ctx context.Context) (map[string]string, int64, error) {
	fields, now, err := s.store.ReadHash(ctx, s.store.Keys.Of(0, record.Groups, ""))
	if errors.Is(err, record.ErrDamaged) { // an edit replaces it, and needs the time from another key
		_, now, err = s.store.ReadHash(ctx, s.store.Keys.Of(0, record.Receipt, ""))
	}
	return fields, now, err
}

// EnrolEvery is how often a group that is running enrols again.
func (s *Service) EnrolEvery() time.Duration { return EnrolEvery(s.store.Retention) }

// lapseAfter allows for a last listener that stops just before it would have enrolled again.
func (s *Service) lapseAfter() time.Duration { return s.store.Retention + 2*s.EnrolEvery() }

func (s *Service) enrolment(g Group, since, now time.Time) Enrolment {
	return Enrolment{Group: g, Since: since, Seen: now, Lapse: now.Add(s.lapseAfter()), Retention: s.store.Retention}
}

// Enrol puts a group on the roster, or keeps it from lapsing for another retention, and returns
// the roster. It also puts back what that has lost of the known entries. Without that, a group
// that is down would miss logouts after Redis has lost one key.
func (s *Service) Enrol(ctx context.Context, g Group, known Roster) (Roster, error) {
	var began time.Time
	return s.editRoster(link.Urgent(ctx), func(r Roster, now time.Time) (Roster, error) {
		began = cmp.Or(began, now)
		for _, e := range r.Lost(known) {
			if e.Lapsed = !e.Lapse.After(now); e.Lapse.Add(e.Retention).After(now) {
				r = append(r.without(e.Group), e)
			}
		}
		switch own, active := r.Find(g); {
		case active && own.Seen.After(began): // another listener has just done it
			return r, nil
		case active:
			return append(r.without(g), s.enrolment(g, own.Since, now)), nil
		case len(r.Active()) >= MaxGroups:
			return nil, ErrTooManyGroups
		}
		return append(r.without(g), s.enrolment(g, now, now)), nil
	})
}

// editEntry gives [record.ErrNotFound] if the group is not on the roster.
func (s *Service) editEntry(ctx context.Context, g Group, edit func(*Enrolment, time.Time) (keep bool)) error {
	_, err := s.editRoster(ctx, func(r Roster, now time.Time) (Roster, error) {
		e, _ := r.Find(g)
		if e.Group == "" {
			return nil, record.ErrNotFound
		} else if r = r.without(g); edit(&e, now) {
			r = append(r, e)
		}
		return r, nil
	})
	return err
}

// editRoster is a compare-and-swap of the whole roster. It mends an entry that is damaged, as
// its group may be owed logouts.
func (s *Service) editRoster(ctx context.Context, edit func(Roster, time.Time) (Roster, error)) (Roster, error) {
	ctx, cancel := s.store.Link.Bound(ctx)
	defer cancel()
	for {
		stored, millis, err := s.readRoster(ctx)
		if err != nil {
			return nil, err
		}
		now, fields := time.UnixMilli(millis), map[string]string{}
		r, err := edit(decodeRoster(stored, millis), now)
		if err != nil {
			return nil, err
		}
		for _, e := range r {
			if e.Damaged && !e.Lapse.Equal(now) {
				e = s.enrolment(e.Group, now, now)
			}
			fields[string(e.Group)] = e.encode()
		}
		if r = decodeRoster(fields, millis); maps.Equal(stored, fields) {
			return r, nil
		}

		ttl := "" // with several groups it leads to their queues, so it must stay
		if len(r) == 1 && r[0].Lapsed {
			ttl = store.Millis(s.lapseAfter())
		} else if len(r) == 1 {
			ttl = store.Millis(r[0].Left())
		}
		c := s.store.Call(rosterScript, 0).Key(record.Groups, "").Arg(ttl, store.Number(len(stored)))
		for _, entries := range []map[string]string{stored, fields} {
			for name, entry := range entries {
				c.Arg(name, entry)
			}
		}
		if _, err := s.store.Commit(ctx, c); !errors.Is(err, store.ErrConflict) {
			return r, err
		}
	}
}
