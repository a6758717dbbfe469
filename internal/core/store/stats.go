package store

import (
	"context"
	"time"

	"github.com/rollcall/rollcall/internal/core/format"
)

// Stats counts users' conversations and their logouts. Anonymous conversations
// have no logout and are in no index.
type Stats struct {
	// Backlog counts conversations that have ended and are not logged out yet,
	// those with a handler under way among them. For Failing of these, an attempt
	// has failed, and for Stuck the handler is taking too long.
	Live, Backlog, Failing, Stuck int64
	// Oldest is how long ago the first of the backlog ended.
	Oldest time.Duration
	// Estimated is set if a shard's queue was too long to count, and was sampled.
	Estimated bool
}

type statsRequest Queue

func (q statsRequest) encode(s *Store) *call { return s.queueCall(statsScript, Queue(q)) }

func (st *Stats) decode(w *format.Words) {
	*st = Stats{w.Number(), w.Number(), w.Number(), w.Number(), format.Duration(w.Number()), w.Number() > 0}
}

// Stats counts the common queues, with one script on each shard.
func (s *Store) Stats(ctx context.Context) (Stats, error) { return s.statsOf(ctx, "") }

func (s *Store) statsOf(ctx context.Context, g format.Group) (st Stats, _ error) {
	replies, errs := inParallel(ctx, queuesOf(g), func(ctx context.Context, q Queue) (r Stats, err error) {
		_, err = s.commit(ctx, statsRequest(q), &r)
		return r, err
	})
	for i, r := range replies {
		if errs[i] != nil {
			return Stats{}, errs[i]
		}
		st = Stats{
			st.Live + r.Live, st.Backlog + r.Backlog, st.Failing + r.Failing, st.Stuck + r.Stuck,
			max(st.Oldest, r.Oldest), st.Estimated || r.Estimated,
		}
	}
	return st, nil
}
