// Package turn lets calls that would undo each other's work wait in one line on each instance, first
// come first served. That only saves work: the scripts keep every promise without it, as they must
// between instances.
package turn

import (
	"context"
	"sync"
	"time"
)

// Turn is one call's place in a line.
type Turn struct {
	lines   *Lines
	key     any
	longest time.Duration

	line  *line // nil unless the call has reached the front
	timer *time.Timer
}

// Lines has a line for each key. The zero value is ready.
type Lines struct {
	mu    sync.Mutex
	byKey map[any]*line
}

type line struct {
	front  chan struct{}
	length int
	// stalled ends when a turn has lasted too long. All who wait then go ahead without a turn.
	stalled context.Context
	stall   context.CancelFunc
}

// In returns a place in the line of a key, for one goroutine, which must call Leave. A turn that
// lasts longer than longest holds nobody up any more.
func (l *Lines) In(key any, longest time.Duration) *Turn {
	return &Turn{lines: l, key: key, longest: longest}
}

// Wait joins the line, unless the call has its turn, and reports whether it has. It gives up with a
// quarter of ctx's time left, so that in overload no turn goes to a call that is too late to use it.
func (t *Turn) Wait(ctx context.Context) bool {
	if t.held() {
		return true
	}
	t.Leave()
	var late <-chan time.Time
	if deadline, ok := ctx.Deadline(); ok {
		late = time.After(time.Until(deadline) / 4 * 3)
	}
	q := t.lines.join(t.key)
	select {
	case q.front <- struct{}{}:
		t.line, t.timer = q, time.AfterFunc(t.longest, q.stall)
		return true
	case <-q.stalled.Done():
	case <-late:
	case <-ctx.Done():
	}
	t.lines.leave(t.key, q)
	return false
}

// Leave passes the turn on, if the call has it.
func (t *Turn) Leave() {
	if t.line != nil {
		t.timer.Stop()
		<-t.line.front
		t.lines.leave(t.key, t.line)
		t.line = nil
	}
}

func (t *Turn) held() bool { return t.line != nil && t.line.stalled.Err() == nil }

// IsDue reports whether a call without a turn should wait for one: it has lost to another call,
// or would overtake some that have.
func (t *Turn) IsDue(hasLost bool) bool {
	t.lines.mu.Lock()
	defer t.lines.mu.Unlock()
	return !t.held() && (hasLost || t.lines.byKey[t.key] != nil)
}

func (l *Lines) join(key any) *line {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byKey == nil {
		l.byKey = map[any]*line{}
	}
	q := l.byKey[key]
	if q == nil || q.stalled.Err() != nil {
		q = &line{front: make(chan struct{}, 1)}
		q.stalled, q.stall = context.WithCancel(context.Background())
		l.byKey[key] = q
	}
	q.length++
	return q
}

func (l *Lines) leave(key any, q *line) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if q.length--; q.length == 0 && l.byKey[key] == q {
		delete(l.byKey, key)
	}
}
