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
	// Dropped reports logouts that were given up, after the retention or for room. The group is
	// empty if they were in the common queue, and so were lost to all.
	Dropped(ctx context.Context, group string, n int)
	// GaveWay reports what was dropped to keep room for users.
	GaveWay(ctx context.Context, what Excess, n int)
}

// Excess is something that is dropped when it has more than its share of Redis.
type Excess string

// What can give way. The values are labels of a metric.
const (
	NewVisitors       Excess = "new_visitors"       // anonymous conversations whose client never came back
	ReturningVisitors Excess = "returning_visitors" // the other anonymous conversations
	GroupLogouts      Excess = "group_logouts"      // logouts that wait for a group of listeners
	UserLeftovers     Excess = "user_leftovers"     // what one user's ended conversations hold
)

// Excesses lists them all.
var Excesses = [...]Excess{NewVisitors, ReturningVisitors, GroupLogouts, UserLeftovers}

// Observe sets the Observer, or removes it if o is nil.
func (s *Store) Observe(o Observer) { s.observer.Store(&o) }

// Observer returns the Observer, or nil.
func (s *Store) Observer() Observer { return *s.observer.Load() }
