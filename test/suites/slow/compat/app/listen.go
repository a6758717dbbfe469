package app

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
)

// listen returns every logout that the listener ran, which may be more than r.Count.
func (a *app) listen(ctx context.Context, r Request) ([]Logout, error) {
	running, stop := context.WithCancel(ctx)
	defer stop()
	var (
		mu      sync.Mutex
		logouts []Logout
		unread  error
	)
	listener := &expiry.Listener{Registry: a.reg, Concurrency: 4, Logout: func(_ context.Context, e registry.Ended) error {
		view, err := viewOf(e.Conversation)
		mu.Lock()
		unread = errors.Join(unread, err)
		logouts = append(logouts, Logout{view, e.Reason, e.Last, e.At.UnixMilli(), e.Attempt, e.DataLost})
		if len(logouts) >= r.Count {
			stop()
		}
		mu.Unlock()
		switch r.Handler {
		case Fails:
			return errors.New("told to fail")
		case Hangs:
			<-a.alive.Done()
		}
		return nil
	}}
	setGroup(listener, r.Name)

	var err error
	if r.Handler == Hangs {
		listener.Lease = 3 * time.Second
		go func() { _ = listener.Run(running) }() // if it fails, no logout comes
		<-running.Done()
	} else {
		err = listener.Run(running)
	}
	mu.Lock()
	defer mu.Unlock()
	if ctx.Err() != nil {
		err = fmt.Errorf("%d of %d logouts came: %w", len(logouts), r.Count, ctx.Err())
	}
	return slices.Clone(logouts), errors.Join(err, unread)
}
