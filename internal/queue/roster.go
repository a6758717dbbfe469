package queue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"time"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// MaxGroups is the most groups that get logouts.
const MaxGroups = 64

// Group names the listeners that share one delivery of each logout. Every Group
// must come from [ParseGroup].
type Group string

// DefaultGroup is that of a listener that names none.
const DefaultGroup Group = "default"

var groupName = regexp.MustCompile(`^[a-z0-9._-]{1,64}$`)

// ParseGroup takes "" for [DefaultGroup].
func ParseGroup(name string) (Group, error) {
	if name = cmp.Or(name, string(DefaultGroup)); !groupName.MatchString(name) {
		return "", fmt.Errorf("%.70q is no name for a group, which has up to 64 of a-z, 0-9, '.', '_' and '-'", name)
	}
	return Group(name), nil
}

// EnrolEvery is how often a group that is running enrols again.
func EnrolEvery(retention time.Duration) time.Duration {
	return min(max(retention/16, time.Second/2), time.Minute)
}

// Enrolment is a group's entry on the roster.
type Enrolment struct {
	Group Group
	// Since is its first start, and Seen the last word from one of its listeners. With
	// no more word, it gets no logouts from Lapse on.
	Since, Seen, Lapse time.Time
	Retention          time.Duration
	// Lapsed says that it gets no more logouts, as it was removed or away for too long.
	// Obsolete says that the retention of the last that it got is over too.
	Lapsed, Obsolete bool
	// Damaged says that only its name could be read. It is taken to have just enrolled.
	Damaged bool
	// Silence is how long before the roster was read it was seen.
	Silence time.Duration
}

// Removed reports whether it was made to lapse before its time.
func (e Enrolment) Removed() bool { return e.Lapsed && e.Lapse.Sub(e.Seen) < e.Retention }

// Left is how long after the roster was read it would lapse.
func (e Enrolment) Left() time.Duration { return e.Lapse.Sub(e.Seen) - e.Silence }

func (e Enrolment) encode() string {
	return fmt.Sprint(e.Since.UnixMilli(), e.Seen.UnixMilli(), e.Lapse.UnixMilli(), record.Millis(e.Retention))
}

// Roster is the groups that logouts go to or may still wait for, oldest first.
type Roster []Enrolment

// decodeRoster passes over a field that names no group.
func decodeRoster(fields map[string]string, now int64) (r Roster) {
	for name, entry := range fields {
		w := record.Split(entry)
		since, seen, lapse, retention := w.Number(), w.Number(), w.Number(), w.Number()
		if !w.Whole() {
			since, seen, lapse, retention = now, now, now+1, 0
		}
		if groupName.MatchString(name) {
			r = append(r, Enrolment{
				Group: Group(name), Since: time.UnixMilli(since), Seen: time.UnixMilli(seen), Lapse: time.UnixMilli(lapse), Retention: record.Duration(retention),
				Lapsed: lapse <= now, Obsolete: lapse+retention <= now, Damaged: !w.Whole(), Silence: record.Duration(now - seen),
			})
		}
	}
	slices.SortFunc(r, func(a, b Enrolment) int { return cmp.Or(a.Since.Compare(b.Since), cmp.Compare(a.Group, b.Group)) })
	return r
}

// Lost returns those of an earlier roster's entries that r should still have, and has not.
func (r Roster) Lost(earlier Roster) (lost Roster) {
	for _, e := range earlier {
		if now, _ := r.Find(e.Group); !e.Obsolete && (now.Group == "" || now.Damaged) {
			lost = append(lost, e)
		}
	}
	return lost
}

// Find returns a group's entry, and whether it gets logouts.
func (r Roster) Find(g Group) (_ Enrolment, active bool) {
	if i := slices.IndexFunc(r, func(e Enrolment) bool { return e.Group == g }); i >= 0 {
		return r[i], !r[i].Lapsed
	}
	return Enrolment{}, false
}

// Active returns the groups that get logouts, oldest first.
func (r Roster) Active() (groups []Group) {
	for _, e := range r {
		if !e.Lapsed {
			groups = append(groups, e.Group)
		}
	}
	return groups
}

func (r Roster) without(g Group) Roster {
	return slices.DeleteFunc(slices.Clone(r), func(e Enrolment) bool { return e.Group == g })
}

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

		ttl := ""                       // a volatile-* policy could evict it otherwise
		if len(r) == 1 && r[0].Lapsed { // no listener is left to remove it
			ttl = store.Millis(s.lapseAfter())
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
