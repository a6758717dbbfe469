package store

import (
	"context"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

// Observer is told what happens, for metrics. It never learns to whom.
type Observer interface {
	// Operation reports a finished call of the registry's API.
	Operation(ctx context.Context, name string, took time.Duration, err error)
	// Ended reports an end that this instance brought about or noticed first.
	Ended(ctx context.Context, reason record.Reason)
	// CacheRead reports whether the near cache could answer for a token.
	CacheRead(ctx context.Context, hit bool)
	// Recalled reports the wait for another instance's cache, which ended with its
	// confirmation or without.
	Recalled(ctx context.Context, confirmed bool, took time.Duration)
	// LoggedOut reports a handler's success, lag after the conversation ended.
	LoggedOut(ctx context.Context, group string, lag time.Duration)
	// Retried reports a failed logout that will be tried again.
	Retried(ctx context.Context, group string)
	// Dropped reports logouts that were given up after the retention. The group is
	// empty if no listener had taken them, and so they were lost to all.
	Dropped(ctx context.Context, group string, n int)
}

// Observe sets the Observer, or removes it if o is nil.
func (s *Store) Observe(o Observer) { s.observer.Store(&o) }

// Observer returns the Observer, or nil.
func (s *Store) Observer() Observer { return *s.observer.Load() }
