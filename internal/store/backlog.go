package store

import (
	"context"

	"github.com/rollcall/rollcall/internal/record"
)

// boundEnded follows a login, and bounds what ended conversations hold in its shard.
func (s *Store) boundEnded(ctx context.Context, l *Login, reply *started) {
	s.boundRepeats(ctx, l)
	if reply.earliest > 0 && reply.earliest < reply.created-record.Millis(s.Retention) {
		s.dropOverdue(ctx, l.ID.Shard())
	}
}

// dropOverdue keeps a due set bounded while no listener runs. If it fails, the next login tries.
func (s *Store) dropOverdue(ctx context.Context, shard uint8) {
	c, dropped := s.ShardCall(dropScript, shard), int64(0)
	c.Reply = func(w *record.Words) { dropped = w.Number() }
	if _, err := s.Commit(ctx, c); err == nil && dropped > 0 {
		s.Logger.ErrorContext(ctx, "rollcall: dropped logouts that no listener took within the retention", "count", dropped)
		if o := s.Observer(); o != nil {
			o.Dropped(ctx, "", int(dropped))
		}
	}
}
