package doctor

import (
	"fmt"
	"slices"
	"time"

	"github.com/rollcall/rollcall/internal/queue"
)

// groupsOf returns the groups to judge. If none gets logouts, those wait
// in the common queues for the default one.
func groupsOf(s queue.Stats) []queue.GroupStats {
	if slices.ContainsFunc(s.Groups, func(g queue.GroupStats) bool { return !g.Lapsed }) {
		return s.Groups
	}
	named := slices.DeleteFunc(slices.Clone(s.Groups), func(g queue.GroupStats) bool { return g.Group == queue.DefaultGroup })
	return append(named, queue.GroupStats{Enrolment: queue.Enrolment{Group: queue.DefaultGroup}, Logouts: s.Logouts})
}

func removal(g queue.Group) string {
	return fmt.Sprintf("Start its listeners or, if the service is gone for good, run: rollcall remove group %s", g)
}

// judgeLapse reports whether it has found that a group has lapsed, or soon will.
func (r *report) judgeLapse(g queue.GroupStats, listening bool) bool {
	silence := g.Silence.Round(time.Second)
	switch {
	case g.Removed() && g.Backlog == 0:
		r.ok(logoutCheck, "removed; it is listed until its retention has passed")
	case g.Removed():
		r.add(logoutCheck, Warn, removal(g.Group), "removed, with %d still waiting", g.Backlog)
	case g.Lapsed:
		r.add(logoutCheck, Fail, removal(g.Group), "lapsed, and gets no more logouts; last seen %v ago, with %d waiting", silence, g.Backlog)
	case !listening && g.Left() < g.Retention/4:
		r.add(logoutCheck, Fail, removal(g.Group), "lapses in %v, and then gets no more logouts; last seen %v ago, with %d waiting",
			g.Left().Round(time.Second), silence, g.Backlog)
	default:
		return false
	}
	return true
}
