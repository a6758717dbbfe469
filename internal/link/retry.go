package link

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

var (
	// ErrUnavailable says that Redis gave no usable answer.
	ErrUnavailable = errors.New("rollcall: Redis is unavailable")
	// ErrWrongType says that a key holds another kind of value than the command needs.
	ErrWrongType = errors.New("a key holds the wrong kind of value")
)

// attempt tries a call once: on the node's shared pipelines or, if the node is
// nil, through the client's own routing.
type attempt func(context.Context, *node) error

// retry repeats try until it succeeds, fails for good or runs out of time.
func (l *Link) retry(ctx context.Context, key Key, try attempt) error {
	if err := ctx.Err(); err != nil {
		return failure(ctx, err)
	}
	start := time.Now()
	var err error
	if n := l.routed(ctx, key); n != nil {
		// A shared pipeline has a deadline, so the usual case needs none of its own.
		if err = try(ctx, n); err == nil {
			return nil
		} else if !l.transient(err) {
			return failure(ctx, err)
		}
	}

	ctx, cancel := context.WithDeadline(ctx, start.Add(l.timeout))
	defer cancel()
	for pause := time.Millisecond; ; {
		if err != nil {
			if !l.transient(err) || errors.Is(ctx.Err(), context.Canceled) {
				return failure(ctx, err)
			}
			// Neither says that the master has changed, and to ask costs a write for each shard.
			if !redis.IsNoReplicasError(err) && !errors.Is(err, errNoScript) {
				l.reroute(ctx, key)
			}
			if !Sleep(ctx, pause/2+rand.N(pause)) {
				return failure(ctx, err)
			}
			pause = min(2*pause, 50*time.Millisecond)
		}
		next := l.tryRouted(ctx, key, redirected(err), try)
		if next == nil {
			return nil
		}
		// If time ran out, the earlier error names the cause better.
		if deadline, _ := ctx.Deadline(); err == nil || time.Now().Before(deadline) && !errors.Is(next, errTooLate) {
			err = next
		}
	}
}

func (l *Link) tryRouted(ctx context.Context, key Key, unshared bool, try attempt) error {
	if unshared || l.Wrapped() {
		return try(ctx, nil)
	}
	n, err := l.route(ctx, key)
	if err != nil {
		return err
	}
	return try(ctx, n)
}

func redirected(err error) bool {
	if err == nil {
		return false
	}
	_, moved := redis.IsMovedError(err)
	_, ask := redis.IsAskError(err)
	return moved || ask
}

// answered reports whether err is the server's word, not the network's.
func answered(err error) bool {
	_, ok := errors.AsType[redis.Error](err)
	return ok
}

// transient reports whether err may go away by itself, as in a restart, a
// failover or a slot's migration.
func (l *Link) transient(err error) bool {
	if errors.Is(err, errOverloaded) {
		return false // to try again would add to it
	}
	if errors.Is(err, redis.ErrClosed) {
		return l.cluster != nil // which closes the client of a node that has left
	}
	if redirected(err) {
		return l.single == nil
	}
	if !answered(err) {
		return true
	}
	return redis.IsTryAgainError(err) || redis.IsLoadingError(err) || redis.IsReadOnlyError(err) ||
		redis.IsClusterDownError(err) || redis.IsMasterDownError(err) || redis.IsMaxClientsError(err) ||
		redis.IsNoReplicasError(err) || redis.HasErrorPrefix(err, "BUSY ") || redis.HasErrorPrefix(err, "UNBLOCKED")
}

// failure is what the caller is told of err.
func failure(ctx context.Context, err error) error {
	switch {
	case errors.Is(ctx.Err(), context.Canceled):
		return fmt.Errorf("rollcall: %w", ctx.Err())
	case errors.Is(err, errOverloaded):
		return err
	case redis.HasErrorPrefix(err, "WRONGTYPE"),
		redis.HasErrorPrefix(err, "Error running script") && strings.Contains(err.Error(), ": WRONGTYPE "): // as Redis 6.2 has it
		return ErrWrongType
	case ctx.Err() != nil && !errors.Is(err, ctx.Err()):
		return fmt.Errorf("%w: %w (%w)", ErrUnavailable, err, ctx.Err())
	case redirected(err):
		return fmt.Errorf("%w: the server is a Cluster node, which needs a ClusterClient: %w", ErrUnavailable, err)
	}
	return fmt.Errorf("%w: %w", ErrUnavailable, err)
}

// Expired returns the error for work that ctx cut short.
func Expired(ctx context.Context) error { return failure(ctx, ctx.Err()) }

// Sleep waits for d. It returns false if ctx ends first.
func Sleep(ctx context.Context, d time.Duration) bool {
	t := time.NewTimer(d)
	defer t.Stop()
	select {
	case <-t.C:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}

// IsFull reports whether err is that of a Redis which is out of memory. It is quick for a refusal in overload.
func IsFull(err error) bool {
	return err != nil && err != errOverloaded && redis.IsOOMError(err) //nolint:errorlint // never wrapped where it matters
}
