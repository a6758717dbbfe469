package metrics

import (
	"fmt"
	"strings"

	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/store"
)

// A count is shared as one line of totals, and one line for each group. The first
// release writes and reads the totals alone, without the number of stuck handlers.
const (
	totalsFormat = "1 %d %d %d %d %d" // live, backlog, failing, oldest, stuck
	groupFormat  = "%s %d %d %d %d"   // the same, with the name for the first
)

const unknown = -1

// byGroup gives the default group what waits while none is on the roster.
func byGroup(s store.Stats) map[format.Group]store.Logouts {
	groups := map[format.Group]store.Logouts{}
	for _, g := range s.Groups {
		groups[g.Group] = g.Logouts
	}
	if len(groups) == 0 {
		groups[format.DefaultGroup] = s.Logouts
	}
	return groups
}

func encode(s store.Stats) string {
	lines := []string{fmt.Sprintf(totalsFormat, s.Live, s.Backlog, s.Failing, s.Oldest, s.Stuck)}
	for g, l := range byGroup(s) {
		lines = append(lines, fmt.Sprintf(groupFormat, g, l.Backlog, l.Failing, l.Oldest, l.Stuck))
	}
	return strings.Join(lines, "\n")
}

// decode gives no groups for a count by the first release.
func decode(shared string) (s store.Stats, ok bool) {
	totals, groups, _ := strings.Cut(shared, "\n")
	s.Stuck = unknown
	if n, _ := fmt.Sscanf(totals, totalsFormat, &s.Live, &s.Backlog, &s.Failing, &s.Oldest, &s.Stuck); n < 4 {
		return s, false
	}
	for line := range strings.Lines(groups) {
		var name string
		var g store.GroupStats
		_, err := fmt.Sscanf(line, groupFormat, &name, &g.Backlog, &g.Failing, &g.Oldest, &g.Stuck)
		if err == nil {
			g.Group, err = format.ParseGroup(name)
		}
		if err != nil {
			return s, false
		}
		s.Groups = append(s.Groups, g)
	}
	return s, true
}
