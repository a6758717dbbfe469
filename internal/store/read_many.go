package store

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/link"
)

// Lists, walks and listeners read many conversations at once. Those of over one
// piece share a budget, so that each read still fits in its timeout.
const largePiece, largeBudget = 64 << 10, 4 << 20

type largeReads struct {
	gate, pieces chan struct{} // only the holder of gate adds pieces
	// failures holds, by shard, the last read that Redis left unanswered.
	failures [format.Shards]atomic.Pointer[error]
}

// readOneOfMany is ReadLive for a call that reads many.
func (s *Store) readOneOfMany(ctx context.Context, id format.ID) (*format.Record, error) {
	outline, err := s.readLiveWith(ctx, id)
	if err != nil {
		return nil, err
	}
	fields, now, err := s.readWithin(ctx, id, outline.AttributeBytes())
	if err != nil {
		return nil, err
	}
	return live(format.DecodeRecord(id, fields, now))
}

// readWithin reads the hash of a conversation of about that size, within the budget.
func (s *Store) readWithin(ctx context.Context, id format.ID, size int64) (map[string]string, int64, error) {
	l, taken := &s.largeReads, int64(0)
	if size <= largePiece {
		return s.readHash(ctx, s.Keys.Conversation(id))
	}
	defer func() {
		for range taken {
			<-l.pieces
		}
	}()
	last := &l.failures[id.Shard()]
	before := last.Load()
	select {
	case l.gate <- struct{}{}:
		for ; taken < min(size, largeBudget)/largePiece; taken++ {
			l.pieces <- struct{}{} // those who hold the rest have a timeout
		}
		<-l.gate
	case <-ctx.Done():
		return nil, 0, link.Expired(ctx)
	}
	if failure := last.Load(); failure != before { // or each would wait out a timeout of its own
		return nil, 0, *failure
	}
	began := time.Now()
	fields, now, err := s.readHash(ctx, s.Keys.Conversation(id))
	if errors.Is(err, link.ErrUnavailable) && ctx.Err() == nil && time.Since(began) >= s.OpTimeout/2 { // not for this caller's deadline
		last.Store(&err)
	}
	return fields, now, err
}

const width = 64

// inParallel runs f on each input, so many at a time that they share pipelines.
// Once Redis has failed one, the rest that its goroutine would run fail the same way.
func inParallel[In, Out any](ctx context.Context, inputs []In, f func(context.Context, In) (Out, error)) ([]Out, []error) {
	outputs, errs := make([]Out, len(inputs)), make([]error, len(inputs))
	var wg sync.WaitGroup
	for first := range min(len(inputs), width) {
		wg.Go(func() {
			var err error
			for i := first; i < len(inputs); i += width {
				if !errors.Is(err, link.ErrUnavailable) {
					outputs[i], err = f(ctx, inputs[i])
				}
				errs[i] = err
			}
		})
	}
	wg.Wait()
	return outputs, errs
}
