// Package watch cancels contexts when their conversations end.
package watch

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Together these keep the news of an end under a second late.
const (
	// ping finds a dead subscription within twice this time.
	ping = 350 * time.Millisecond
	// poll is how often a conversation is read while there is no subscription.
	poll = 500 * time.Millisecond
	// spread keeps watches that lose the subscription together from reading together.
	spread = 200 * time.Millisecond
	// subscribeAfter spares a lone short watch the cost of a connection.
	subscribeAfter = 100 * time.Millisecond
)

// Hub holds one subscription for as long as anything is watched.
type Hub struct {
	store *store.Store

	mu      sync.Mutex
	watches map[record.ID][]*context.CancelCauseFunc
	stop    context.CancelFunc // ends the subscription
	up      bool               // it delivers
	recheck chan struct{}      // closed, and replaced, when messages may have been missed
}

// NewHub returns a Hub that does nothing until it is used.
func NewHub(s *store.Store) *Hub {
	return &Hub{store: s, watches: map[record.ID][]*context.CancelCauseFunc{}, recheck: make(chan struct{})}
}

// Watch returns a context whose cause says why the conversation ended. r was read
// at the given time, by this instance's clock.
func (h *Hub) Watch(ctx context.Context, r *record.Head, readAt time.Time) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	h.add(r.ID, &cancel)
	go func() {
		defer h.remove(r.ID, &cancel)
		cancel(h.follow(ctx, r, readAt.Add(r.Remaining())))
	}()
	return ctx, func() { cancel(nil) }
}

// follow reads the conversation whenever a message could not be relied on: at
// the start, after a gap, at its deadline, and once a renewal interval in case
// Redis has evicted its user's index.
func (h *Hub) follow(ctx context.Context, last *record.Head, deadline time.Time) error {
	for {
		h.mu.Lock()
		wait, up, recheck := poll-rand.N(spread), h.up, h.recheck
		h.mu.Unlock()
		r, untilCheck, err := h.check(ctx, last.ID, deadline)
		overdue := !time.Now().Before(deadline)
		switch _, explained := errors.AsType[*record.EndedError](err); {
		case err == nil:
			last, deadline = r, time.Now().Add(r.Remaining())
			if up {
				wait = max(untilCheck-rand.N(early(r)+1), wait)
			}
		case errors.Is(err, record.ErrNotFound) && !explained && time.Until(deadline) < poll:
			return &record.EndedError{Reason: last.DeadlineReason()} // expiry leaves no tombstone
		case !errors.Is(err, link.ErrUnavailable) || overdue:
			return err
		}
		select {
		case <-time.After(max(min(wait, time.Until(deadline)), 10*time.Millisecond)):
		case <-recheck:
			link.Sleep(ctx, rand.N(spread))
		case <-ctx.Done():
			return nil
		}
	}
}

// early is by how much a check may come before it is due, so that those of many
// watches drift apart.
func early(r *record.Head) time.Duration { return r.RenewalInterval() / 4 }

// check reads no attribute, and does not let a silent Redis carry the watch far past
// the deadline. It also returns how long the seat can go unchecked.
func (h *Hub) check(ctx context.Context, id record.ID, deadline time.Time) (*record.Head, time.Duration, error) {
	ctx, cancel := context.WithTimeout(ctx, max(time.Until(deadline), 0)+2*ping)
	defer cancel()
	r, err := h.store.ReadHead(ctx, id)
	switch {
	case err != nil:
		return nil, 0, err
	case r.Ended() != "" || r.UntilCheck() > early(r):
		return r, r.UntilCheck(), r.Err()
	}
	_, err = h.store.Touch(ctx, r, false)
	return r, r.RenewalInterval(), err
}

func (h *Hub) add(id record.ID, cancel *context.CancelCauseFunc) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.watches) == 0 {
		var ctx context.Context
		ctx, h.stop = context.WithCancel(context.Background())
		go h.subscribe(ctx)
	}
	h.watches[id] = append(h.watches[id], cancel)
}

func (h *Hub) remove(id record.ID, cancel *context.CancelCauseFunc) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.watches[id] = slices.DeleteFunc(h.watches[id], func(c *context.CancelCauseFunc) bool { return c == cancel }); len(h.watches[id]) == 0 {
		delete(h.watches, id)
	}
	if len(h.watches) == 0 {
		h.stop()
		h.up = false
	}
}

func (h *Hub) subscribe(ctx context.Context) {
	// Where the channels' names are in doubt, no test message could prove anything.
	if !h.store.Link.KnowsDB() || !link.Sleep(ctx, subscribeAfter) {
		return
	}
	var also []string // a client that does not know its database publishes as the first
	if first := record.NewKeys(h.store.Prefix, 0); h.store.Link.DB() != 0 {
		also = []string{first.Ends, first.Expiries}
	}
	h.store.SubscribeEnds(ctx, link.Subscription{Channels: also, Ping: ping, ProveOn: h.store.AnyKey().Name, Message: h.deliver, State: func(err error) {
		h.mu.Lock()
		defer h.mu.Unlock()
		if ctx.Err() == nil && (h.up || err == nil) {
			h.up = err == nil
			h.recheckAll()
		}
	}})
}

func (h *Hub) deliver(_, message string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	end, ok := record.ParseEnd(message)
	if !ok {
		h.recheckAll()
	}
	for _, cancel := range h.watches[end.ID] {
		(*cancel)(&record.EndedError{Reason: end.Reason})
	}
}

// recheckAll needs h.mu.
func (h *Hub) recheckAll() {
	close(h.recheck)
	h.recheck = make(chan struct{})
}
