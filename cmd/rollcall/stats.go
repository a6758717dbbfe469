package main

import (
	"cmp"
	"context"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

func (a *app) statsCommand() *cobra.Command {
	return &cobra.Command{
		Use: "stats", Short: "Count live conversations and waiting logouts", Args: takes(0),
		Long: "Count live conversations and waiting logouts.\n\nAnonymous conversations have no logout, and are not counted.\n" +
			"With several groups of listeners, each figure at the top is the highest of any group.",
		RunE: func(cmd *cobra.Command, _ []string) error { return a.withStore(cmd.Context(), a.stats) },
	}
}

func (a *app) stats(ctx context.Context, s *store.Store) error {
	stats, err := queue.New(s).Stats(ctx)
	if err == nil {
		err = a.checkEmpty(ctx, s, int(stats.Live+stats.Backlog))
	}
	if err != nil {
		return err
	}
	pending, pendingErr := countUnadmitted(ctx, s, record.Pending)
	orphaned, err := countUnadmitted(ctx, s, record.Impersonation)
	if err := cmp.Or(pendingErr, err); err != nil {
		return err
	}
	stats.Live = max(stats.Live-pending-orphaned, 0)
	if a.json {
		groups := []groupView{}
		for _, g := range stats.Groups {
			groups = append(groups, groupView{g.Group, stateOf(g), viewLogouts(g.Logouts), g.Seen.UTC(), g.Lapse.UTC()})
		}
		a.out.json(struct {
			Live int64 `json:"live"`
			logoutsView
			Pending int64       `json:"pending"`
			Groups  []groupView `json:"groups"`
		}{stats.Live, viewLogouts(stats.Logouts), pending, groups})
		return nil
	}
	a.out.table([][]string{
		{"Live conversations", figure(stats.Logouts, stats.Live)},
		{"Logout backlog", figure(stats.Logouts, stats.Backlog)},
		{"Oldest waiting", oldest(stats.Logouts)},
		{"Failing", figure(stats.Logouts, stats.Failing)},
		{"Stuck", figure(stats.Logouts, stats.Stuck)},
		{"Pending logins", strconv.FormatInt(pending, 10)},
	})
	if len(stats.Groups) > 0 {
		rows := [][]string{{"GROUP", "BACKLOG", "FAILING", "STUCK", "OLDEST", "LAST SEEN", "STATE"}}
		for _, g := range stats.Groups {
			l := g.Logouts
			rows = append(rows, []string{string(g.Group), figure(l, l.Backlog), figure(l, l.Failing), figure(l, l.Stuck), oldest(l), span(g.Silence) + " ago", stateOf(g)})
		}
		a.out.linef("")
		a.out.table(rows)
	}
	return nil
}

type logoutsView struct {
	Backlog   int64   `json:"backlog"`
	Oldest    float64 `json:"oldest_wait_seconds"`
	Failing   int64   `json:"failing"`
	Stuck     int64   `json:"stuck"`
	Estimated bool    `json:"estimated"`
}

func viewLogouts(l queue.Logouts) logoutsView {
	return logoutsView{l.Backlog, l.Oldest.Seconds(), l.Failing, l.Stuck, l.Estimated}
}

type groupView struct {
	Name  queue.Group `json:"name"`
	State string      `json:"state"`
	logoutsView
	LastSeen time.Time `json:"last_seen"`
	Lapses   time.Time `json:"lapses"`
}

func stateOf(g queue.GroupStats) string {
	switch {
	case g.Removed():
		return "removed"
	case g.Lapsed:
		return "lapsed"
	}
	return "enrolled"
}

func about(l queue.Logouts) string {
	if l.Estimated {
		return "about "
	}
	return ""
}

func figure(l queue.Logouts, n int64) string { return about(l) + strconv.FormatInt(n, 10) }

func oldest(l queue.Logouts) string {
	if l.Backlog == 0 {
		return none
	}
	return about(l) + span(l.Oldest)
}

// countUnadmitted counts those of an exempt class that the queue takes for live and the registry
// would not open: all pending logins, and the impersonations that their actors no longer back.
func countUnadmitted(ctx context.Context, s *store.Store, class record.Class) (n int64, _ error) {
	for orphan, err := range s.Orphans(ctx, class) {
		if err != nil && !record.Unreadable(err) {
			return 0, err
		} else if orphan || class == record.Pending {
			n++
		}
	}
	return n, nil
}
