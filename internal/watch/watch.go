// Package watch cancels contexts when their conversations end.
package watch

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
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
	watches map[record.ID][]*watch
	stop    context.CancelFunc // ends the subscription
	up      bool               // it delivers
}

type watch struct {
	cancel  context.CancelCauseFunc
	user    string
	labels  string        // as last read; it needs the Hub's lock
	recheck chan struct{} // has an element if it may have missed an end
}

// NewHub returns a Hub that does nothing until it is used.
func NewHub(s *store.Store) *Hub {
	return &Hub{store: s, watches: map[record.ID][]*watch{}}
}

// Watch returns a context whose cause says why the conversation ended. r was read
// at the given time, by this instance's clock.
func (h *Hub) Watch(ctx context.Context, r *record.Head, readAt time.Time) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	w := &watch{cancel: cancel, user: r.User, labels: r.Labels(), recheck: make(chan struct{}, 1)}
	h.add(r.ID, w)
	go func() {
		defer h.remove(r.ID, w)
		cancel(h.follow(ctx, w, r, readAt.Add(r.Remaining())))
	}()
	return ctx, func() { cancel(nil) }
}

// follow reads the conversation whenever a message could not be relied on: at
// the start, after a gap, at its deadline, and once a renewal interval in case
// Redis has evicted its user's index.
func (h *Hub) follow(ctx context.Context, w *watch, last *record.Head, deadline time.Time) error {
	for {
		r, untilCheck, err := h.check(ctx, last.ID, deadline)
		wait, overdue := poll-rand.N(spread), !time.Now().Before(deadline)
		switch _, explained := errors.AsType[*record.EndedError](err); {
		case err == nil:
			last, deadline = r, time.Now().Add(r.Remaining())
			if h.note(w, r) {
				wait = max(untilCheck-rand.N(early(r)+1), wait)
			}
		case errors.Is(err, record.ErrNotFound) && !explained && time.Until(deadline) < poll:
			return &record.EndedError{Reason: last.DeadlineReason()} // expiry leaves no tombstone
		case !errors.Is(err, link.ErrUnavailable) || overdue:
			return err
		}
		select {
		case <-time.After(max(min(wait, time.Until(deadline)), 10*time.Millisecond)):
		case <-w.recheck:
			link.Sleep(ctx, rand.N(spread))
		case <-ctx.Done():
			return nil
		}
	}
}

// note keeps what a read has found, and reports whether messages are delivered. Whenever that
// changes, every watch is told to read again.
func (h *Hub) note(w *watch, r *record.Head) (up bool) {
	labels := r.Labels()
	h.mu.Lock()
	defer h.mu.Unlock()
	w.labels = labels
	return h.up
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

func (h *Hub) add(id record.ID, w *watch) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.watches) == 0 {
		var ctx context.Context
		ctx, h.stop = context.WithCancel(context.Background())
		go h.subscribe(ctx)
	}
	h.watches[id] = append(h.watches[id], w)
}

func (h *Hub) remove(id record.ID, w *watch) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.watches[id] = slices.DeleteFunc(h.watches[id], func(other *watch) bool { return other == w }); len(h.watches[id]) == 0 {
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
			h.recheck("")
		}
	}})
}

func (h *Hub) deliver(_, message string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	end, ok := record.ParseEnd(message)
	if name, doubted := strings.CutPrefix(message, store.Doubt); doubted {
		h.recheck(name)
	} else if !ok {
		h.recheck("")
	}
	for _, w := range h.watches[end.ID] {
		w.cancel(&record.EndedError{Reason: end.Reason})
	}
}

// recheck has the watches of an ID, a user or a label read their conversations; with "", all. It needs h.mu.
func (h *Hub) recheck(name string) {
	for id, watches := range h.watches {
		for _, w := range watches {
			if name == string(id) || name == w.user || strings.Contains(w.labels, name) {
				select {
				case w.recheck <- struct{}{}:
				default:
				}
			}
		}
	}
}
