package queue

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Stats counts users' conversations and their logouts. Anonymous conversations
// have no logout and are in no index.
type Stats struct {
	Live int64
	// Logouts has the highest of each figure among the groups.
	Logouts
	// Groups are those on the roster.
	Groups []GroupStats
}

// GroupStats counts what waits for one group, in its own queues and in the common ones.
type GroupStats struct {
	Enrolment
	Logouts
}

// Logouts counts those that wait.
type Logouts struct {
	// Backlog counts conversations that have ended and are not logged out yet,
	// those with a handler under way among them. For Failing of these, an attempt
	// has failed, and for Stuck the handler is taking too long.
	Backlog, Failing, Stuck int64
	// Oldest is how long ago the first of the backlog ended.
	Oldest time.Duration
	// Estimated is set if a shard's queue was too long to count, and was sampled.
	Estimated bool
}

func (l Logouts) plus(m Logouts) Logouts {
	return Logouts{l.Backlog + m.Backlog, l.Failing + m.Failing, l.Stuck + m.Stuck, max(l.Oldest, m.Oldest), l.Estimated || m.Estimated}
}

func (l Logouts) worst(m Logouts) Logouts {
	return Logouts{max(l.Backlog, m.Backlog), max(l.Failing, m.Failing), max(l.Stuck, m.Stuck), max(l.Oldest, m.Oldest), l.Estimated || m.Estimated}
}

// Stats runs one script on each shard, and one on each group's queue that holds something.
// A logout that is delivered meanwhile may count twice, but is never missed.
func (s *Service) Stats(ctx context.Context) (Stats, error) {
	common, err := s.statsOf(ctx, "")
	if err != nil {
		return Stats{}, err
	}
	roster, err := s.Roster(ctx)
	if err != nil {
		return Stats{}, err
	}
	st, active := common, roster.Active()
	groups, errs := store.InParallel(ctx, roster, func(ctx context.Context, e Enrolment) (GroupStats, error) {
		g := GroupStats{Enrolment: e}
		if len(active) == 0 || active[0] == e.Group { // see deliver in lua/lib.lua for whose attempts these are
			g.Logouts = common.Logouts
		} else if !e.Lapsed {
			g.Logouts = Logouts{Backlog: common.Backlog, Oldest: common.Oldest, Estimated: common.Estimated}
		}
		own, err := s.statsOf(ctx, e.Group)
		own.Backlog += own.Live // all there have ended, whatever a sample suggests
		g.Logouts = g.plus(own.Logouts)
		return g, err
	})
	if err := cmp.Or(errs...); err != nil {
		return Stats{}, err
	}
	for _, g := range groups {
		st.Logouts, st.Groups = st.worst(g.Logouts), append(st.Groups, g)
	}
	return st, nil
}

func (s *Service) statsOf(ctx context.Context, g Group) (st Stats, _ error) {
	replies, errs := store.InParallel(ctx, queuesOf(g), func(ctx context.Context, q Queue) (r Stats, err error) {
		if g != "" {
			if first, _, err := s.readDue(ctx, q, "-inf", "+inf", "limit", 0, 1); errors.Is(err, record.ErrDamaged) {
				return r, nil // the next logout replaces it
			} else if len(first) == 0 {
				return r, err
			}
		}
		c := s.WithQueues(s.store.Call(statsScript, q.Shard), q)
		c.Reply = func(w *record.Words) {
			r = Stats{Live: w.Number(), Logouts: Logouts{w.Number(), w.Number(), w.Number(), record.Duration(w.Number()), w.Number() > 0}}
		}
		_, err = s.store.Commit(ctx, c)
		return r, err
	})
	for _, r := range replies {
		st.Live, st.Logouts = st.Live+r.Live, st.plus(r.Logouts)
	}
	return st, cmp.Or(errs...)
}
