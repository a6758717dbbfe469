package store

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

// Lists, walks and listeners read many conversations at once. Those of over one
// piece share a budget, so that each read still fits in its timeout.
const largePiece, largeBudget = 64 << 10, 4 << 20

type largeReads struct {
	gate, pieces chan struct{} // only the holder of gate adds pieces
	// failures holds, by shard, the last read that Redis left unanswered.
	failures [record.Shards]atomic.Pointer[error]
}

// readLiveOfMany returns a live conversation, for a call that reads many.
func (s *Store) readLiveOfMany(ctx context.Context, id record.ID) (*record.Record, error) {
	h, err := Live(s.ReadHead(ctx, id))
	if err != nil {
		return nil, err
	}
	return Live(s.ReadWithin(ctx, id, h.AttributeBytes))
}

// ReadOneOfMany is readLiveOfMany for a conversation that may have ended.
func (s *Store) ReadOneOfMany(ctx context.Context, id record.ID) (*record.Record, error) {
	h, err := s.ReadHead(ctx, id)
	if err != nil {
		return nil, err
	}
	return s.ReadWithin(ctx, id, h.AttributeBytes)
}

// ReadWithin is Read for a conversation of about that size, within the budget.
func (s *Store) ReadWithin(ctx context.Context, id record.ID, size int64) (*record.Record, error) {
	l, taken := &s.largeReads, int64(0)
	if size <= largePiece {
		return s.Read(ctx, id)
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
		return nil, link.Expired(ctx)
	}
	if failure := last.Load(); failure != before { // or each would wait out a timeout of its own
		return nil, *failure
	}
	began := time.Now()
	r, err := s.Read(ctx, id)
	if errors.Is(err, link.ErrUnavailable) && ctx.Err() == nil && time.Since(began) >= s.OpTimeout/2 { // not for this caller's deadline
		last.Store(&err)
	}
	return r, err
}

const width = 64

// InParallel runs f on each input, so many at a time that they share pipelines.
// Once Redis has failed one, the rest that its goroutine would run fail the same way.
func InParallel[In, Out any](ctx context.Context, inputs []In, f func(context.Context, In) (Out, error)) ([]Out, []error) {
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

// Each is InParallel for work without a result. It returns the first error.
func Each[In any](ctx context.Context, inputs []In, f func(context.Context, In) error) error {
	_, errs := InParallel(ctx, inputs, func(ctx context.Context, in In) (struct{}, error) { return struct{}{}, f(ctx, in) })
	return cmp.Or(errs...)
}
