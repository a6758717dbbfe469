// Package lock lets one request at a time, of those on all instances, work on a
// conversation: to spend a single-use refresh token, for instance.
//
// A lock binds only those who take it, and has a lease, so that a crash cannot keep it.
// It is kept in attributes of the conversation whose names start with "rollcall.lock ",
// and like any write can be lost in a failover.
package lock

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/rollcall/rollcall/registry"
)

const (
	maxName                     = 256
	shortestLease, longestLease = 100 * time.Millisecond, time.Hour
	firstPause, longestPause    = 4 * time.Millisecond, 250 * time.Millisecond
)

// Do waits for the conversation's lock of that name, runs f, releases the lock, and
// returns f's error. name has 1 to 256 bytes, and lease is from 100 milliseconds to an hour.
//
// f gets a snapshot that was taken after the lock was won, and so shows what the last holder
// wrote; c does not. f's context ends with ctx, or when a tenth of the lease is left. Once the
// lease is over, by Redis's clock, the next caller goes ahead whether or not f has returned.
//
// The lock is released even if ctx has ended or f panics. If Redis fails just then, that
// is logged, and the lease frees the lock. It is not reentrant, and does not renew c.
//
// Without running f, Do gives ctx's error, [registry.ErrNotFound] if the conversation has
// ended or is a pending login, [registry.ErrTooLarge] if it has no room for an attribute,
// or [registry.ErrUnavailable], also if Redis took half of the lease to grant the lock.
func Do(ctx context.Context, reg *registry.Registry, c *registry.Conversation, name string, lease time.Duration,
	f func(ctx context.Context, fresh *registry.Conversation) error,
) error {
	switch {
	case reg.Logger() == nil:
		return errors.New("lock: the Registry is nil, or did not come from registry.New")
	case c == nil:
		return fmt.Errorf("lock: the Conversation is nil: %w", registry.ErrNotFound)
	case f == nil:
		return errors.New("lock: the function is nil")
	case name == "":
		return errors.New("lock: the name is empty")
	case len(name) > maxName:
		return fmt.Errorf("%w: the name of a lock has %d bytes, and may have %d", registry.ErrTooLarge, len(name), maxName)
	case lease < shortestLease || lease > longestLease:
		return fmt.Errorf("lock: the lease is %v; it must be from %v to %v", lease, shortestLease, longestLease)
	}
	l := lock{reg, c.ID, name}
	held, err := l.inTurn(ctx, func() (*hold, error) { return l.acquire(ctx, lease) })
	if err != nil {
		return err
	}
	defer l.withdraw(ctx, held.fresh, held.claim)
	leased, cancel := context.WithDeadline(ctx, held.until)
	defer cancel()
	return f(leased, held.fresh)
}

// lock is one lock, as one instance sees it.
type lock struct {
	reg          *registry.Registry
	conversation registry.ID
	name         string
}

// hold is a lock that has been won.
type hold struct {
	claim claim
	fresh *registry.Conversation
	until time.Time // by this instance's clock, and before the claim lapses
}

func (l lock) acquire(ctx context.Context, lease time.Duration) (*hold, error) {
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		asked := time.Now()
		seen, err := l.look(ctx)
		if err != nil {
			return nil, err
		}
		wait := min(pause/2+rand.N(pause/2), seen.takenFor)
		if len(seen.live) == 0 {
			held, rivals, err := l.contend(ctx, seen, asked, lease)
			if held != nil || err != nil {
				return held, err
			}
			// All may have given way, and must not meet again however slow Redis is.
			wait = rand.N(pause + 2*time.Duration(rivals)*time.Since(asked))
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// contend writes a claim and then reads. Of two who do so, at least one sees the other and
// gives way, so whoever sees no rival has the lock. free was read no earlier than asked.
func (l lock) contend(ctx context.Context, free view, asked time.Time, lease time.Duration) (held *hold, rivals int, _ error) {
	mine := newClaim(l.name, free.now.Add(lease))
	defer func() {
		if held == nil {
			l.withdraw(ctx, free.snapshot, mine)
		}
	}()
	changes := []registry.Change{mine.To(true)}
	for _, lapsed := range free.lapsed {
		changes = append(changes, lapsed.Unset())
	}
	// A write that is abandoned could arrive after its withdrawal.
	if err := free.snapshot.Apply(context.WithoutCancel(ctx), changes...); err != nil {
		return nil, 0, err
	}
	seen, err := l.look(ctx)
	switch took := time.Since(asked); {
	case err != nil:
		return nil, 0, err
	case slices.ContainsFunc(seen.live, func(c claim) bool { return c != mine }):
		return nil, len(seen.live), nil
	case took > lease/2:
		return nil, 0, fmt.Errorf("%w: taking the lock used %v of a lease of %v", registry.ErrUnavailable, took, lease)
	case len(seen.live) == 0: // a failover has lost the claim, or the clock has jumped
		return nil, 0, nil
	}
	return &hold{mine, seen.snapshot, asked.Add(lease - lease/10)}, 0, nil
}

func (l lock) look(ctx context.Context) (view, error) {
	c, err := l.reg.Conversations.PeekID(ctx, l.conversation)
	if ctx.Err() != nil {
		return view{}, ctx.Err()
	} else if err != nil {
		return view{}, err
	}
	return viewOf(c, l.name), nil
}

func (l lock) withdraw(ctx context.Context, c *registry.Conversation, mine claim) {
	if err := mine.Delete(context.WithoutCancel(ctx), c); err != nil && !errors.Is(err, registry.ErrNotFound) {
		l.reg.Logger().WarnContext(ctx, "lock: could not release a lock, so others wait for its lease",
			"conversation", string(l.conversation), "error", err)
	}
}
