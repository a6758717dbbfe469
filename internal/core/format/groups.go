package format

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"time"
)

// MaxGroups is the most groups on a roster, lapsed ones among them.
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

// Enrolment is a group's entry on the roster.
type Enrolment struct {
	Group Group
	// Since is its first start, and Seen the last word from one of its listeners.
	Since, Seen time.Time
	// Lapsed says that it gets no more logouts, as it was removed or away for too long.
	// Obsolete says that the retention of the last that it got is over too.
	Lapsed, Obsolete bool
	// Silence is how long before the roster was read it was seen.
	Silence time.Duration
}

// Roster is the groups that logouts go to or may still wait for, oldest first.
type Roster []Enrolment

// DecodeRoster passes over what it cannot read. A group that is running enrols again.
func DecodeRoster(fields map[string]string, now int64) (r Roster) {
	for name, entry := range fields {
		w := Split(entry)
		since, seen, lapse, retention := w.Number(), w.Number(), w.Number(), w.Number()
		if w.Whole() && groupName.MatchString(name) {
			r = append(r, Enrolment{Group(name), time.UnixMilli(since), time.UnixMilli(seen), lapse <= now, lapse+retention <= now, Duration(now - seen)})
		}
	}
	slices.SortFunc(r, func(a, b Enrolment) int { return cmp.Or(a.Since.Compare(b.Since), cmp.Compare(a.Group, b.Group)) })
	return r[:min(len(r), MaxGroups)]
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
