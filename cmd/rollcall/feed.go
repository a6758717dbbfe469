package main

import (
	"errors"
	"sync"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

// event is one line of the output. Its time is this machine's.
type event struct {
	Event string    `json:"event"` // end, gap or resumed
	Time  time.Time `json:"time"`

	ID record.ID `json:"id,omitempty"`
	*userView
	Reason record.Reason `json:"reason,omitempty"`

	Since time.Time `json:"since,omitzero"` // ends from then on may be missing
	Cause string    `json:"cause,omitempty"`

	err error
}

const (
	watchPing   = time.Second
	watchBuffer = 100_000
)

var errBehind = errors.New("the output is not read fast enough")

// feed queues events for a reader that may be slow. A gap is itself an event,
// so it shows in its place among the ends.
type feed struct {
	ready chan struct{}

	mu      sync.Mutex
	queue   []event
	limit   int
	down    bool      // the subscription is
	gapFrom time.Time // zero outside a gap
}

func (f *feed) push(e event) {
	e.Time = time.Now().UTC()
	f.queue = append(f.queue, e)
	select {
	case f.ready <- struct{}{}:
	default:
	}
}

func (f *feed) openGap(since time.Time, cause error) {
	if f.gapFrom.IsZero() {
		f.gapFrom = since.UTC()
		f.push(event{Event: "gap", Since: f.gapFrom, Cause: scrub(cause.Error()), err: cause})
	}
}

func (f *feed) closeGap() {
	if !f.gapFrom.IsZero() && !f.down && len(f.queue) < f.limit {
		f.push(event{Event: "resumed", Since: f.gapFrom})
		f.gapFrom = time.Time{}
	}
}

func (f *feed) end(end record.End) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.queue) >= f.limit {
		f.openGap(time.Now(), errBehind)
		return
	}
	f.push(event{Event: "end", ID: end.ID, userView: new(viewUser(end.User)), Reason: end.Reason})
}

func (f *feed) state(err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.down = err != nil; f.down {
		f.openGap(time.Now().Add(-3*watchPing), err) // a silent connection takes that long to notice
	}
	f.closeGap()
}

func (f *feed) take() []event {
	f.mu.Lock()
	defer f.mu.Unlock()
	events := f.queue
	f.queue = nil
	f.closeGap()
	return events
}
