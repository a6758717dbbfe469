package behaviour

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// logouts records every delivery to a group of listeners.
type logouts struct {
	w     *world
	group string
	stops []func()

	mu     sync.Mutex
	events map[registry.ID][]registry.Ended
}

// listen runs a listener on each instance.
func (w *world) listen(instances ...instance) *logouts {
	l := &logouts{w: w, events: map[registry.ID][]registry.Ended{}}
	for _, in := range instances {
		l.add(in, expiry.Listener{})
	}
	return l
}

// group runs a listener of a group, which has enrolled when it returns.
func (w *world) group(name string, in instance, listener expiry.Listener) *logouts {
	w.Helper()
	enrolling := expiry.Listener{Registry: in.reg, Group: name, Logout: func(context.Context, registry.Ended) error { return nil }}
	w.ok(enrolling.Enrol(w.ctx))
	l := w.listen()
	l.group = name
	return l.add(in, listener)
}

// add runs one more listener. Its Logout, if any, is called after the delivery
// is recorded.
func (l *logouts) add(in instance, listener expiry.Listener) *logouts {
	handler := listener.Logout
	listener.Registry, listener.Group = in.reg, l.group
	listener.Logout = func(ctx context.Context, e registry.Ended) error {
		l.mu.Lock()
		l.events[e.ID] = append(l.events[e.ID], e)
		l.mu.Unlock()
		if handler == nil {
			return nil
		}
		return handler(ctx, e)
	}
	ctx, cancel := context.WithCancel(l.w.ctx)
	done := make(chan error, 1)
	go func() { done <- listener.Run(ctx) }()
	stop := sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			l.w.Errorf("Run: %v", err)
		}
	})
	l.w.Cleanup(stop)
	l.stops = append(l.stops, stop)
	return l
}

// stop returns when every listener has.
func (l *logouts) stop() {
	for _, stop := range l.stops {
		stop()
	}
}

func (l *logouts) soFar(s session) []registry.Ended {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.events[s.ID])
}

// settle waits until Redis has nothing more to deliver for these conversations.
func (l *logouts) settle(sessions ...session) {
	l.w.Helper()
	for _, s := range sessions {
		testenv.Eventually(l.w, "the logout of "+string(s.ID), func() bool { return len(l.soFar(s)) > 0 })
	}
	// However slow the machine, it is enough that fewer and fewer are left.
	for left := slices.Clone(sessions); len(left) > 0; {
		testenv.Eventually(l.w, "the logouts to be recorded as done", func() bool {
			before, waiting := len(left), l.w.awaitingGroup(l.group)
			left = slices.DeleteFunc(left, func(s session) bool { return !waiting[s.ID] })
			return len(left) < before
		})
	}
}

// once checks that each conversation is logged out exactly once, for this
// reason, and returns the events.
func (l *logouts) once(reason registry.Reason, sessions ...session) []registry.Ended {
	l.w.Helper()
	l.settle(sessions...)
	var events []registry.Ended
	for _, s := range sessions {
		got := l.soFar(s)
		equal(l.w, fmt.Sprint("the number of logouts of ", s.ID), len(got), 1)
		equal(l.w, "the event's reason", got[0].Reason, reason)
		equal(l.w, "the event's user", got[0].Identity.UserID, s.Identity.UserID)
		events = append(events, got[0])
	}
	return events
}
