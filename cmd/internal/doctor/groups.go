package doctor

import (
	"fmt"
	"slices"
	"time"

	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/store"
)

// groupsOf returns the groups to judge. If none gets logouts, or the first release's
// listeners are all that do, those wait in the common queues for the default one.
func groupsOf(s store.Stats) []store.GroupStats {
	if slices.ContainsFunc(s.Groups, func(g store.GroupStats) bool { return !g.Lapsed }) {
		return s.Groups
	}
	named := slices.DeleteFunc(slices.Clone(s.Groups), func(g store.GroupStats) bool { return g.Group == format.DefaultGroup })
	return append(named, store.GroupStats{Enrolment: format.Enrolment{Group: format.DefaultGroup}, Logouts: s.Logouts})
}

func removal(g format.Group) string {
	return fmt.Sprintf("Start its listeners or, if the service is gone for good, run: rollcall remove group %s", g)
}

// judgeLapse reports whether it has found that a group has lapsed, or soon will.
func (r *report) judgeLapse(g store.GroupStats, listening bool) bool {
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

// checkFirstRelease takes groups that were read after the default heartbeat was seen. A
// listener of the first release beats that, and never enrols.
func (r *report) checkFirstRelease(groups []store.GroupStats) {
	var named, enrolled bool
	for _, g := range groups {
		if g.Group == format.DefaultGroup {
			enrolled = !g.Lapsed && g.Silence < 2*format.EnrolEvery(g.Retention)+10*time.Second
		} else if !g.Lapsed {
			named = true
		}
	}
	if named && !enrolled {
		r.add(logoutCheck, Warn, "Upgrade or stop every instance of the first release that runs a listener.",
			"a listener of the first release is at work, and the named groups never get the logouts that it takes")
	}
}
