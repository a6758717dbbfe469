package queue

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/rollcall/rollcall/internal/record"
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
