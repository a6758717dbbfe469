package behaviour

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
)

// deadline is a context whose deadline passes when the test says so.
type deadline struct {
	context.Context
	passed chan struct{}
}

func (d deadline) Done() <-chan struct{} { return d.passed }

func (d deadline) Err() error {
	select {
	case <-d.passed:
		return context.DeadlineExceeded
	default:
		return nil
	}
}

func TestP8_AnUpdateThatAlwaysLosesNamesTheContention(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		s := a.login("alice")
		rival, ctx, tries := b.live(s), deadline{context.Background(), make(chan struct{})}, 0
		_, err := counter.Update(ctx, s.Conversation, func(n int) (int, error) {
			if tries++; tries == 10 {
				close(ctx.passed)
			}
			time.Sleep(30 * time.Millisecond) // the app's own work
			return -1, counter.Set(w.ctx, rival, n+1)
		})
		if w.is(err, context.DeadlineExceeded); errors.Is(err, registry.ErrUnavailable) || !strings.Contains(err.Error(), "contention") {
			w.Errorf("error = %v", err)
		}
		holds(w, b.live(s), counter, 10)
	})
}
