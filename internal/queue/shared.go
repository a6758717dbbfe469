package queue

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// ErrCannotShare says that Redis answers but cannot hold a value, as when it is full.
var ErrCannotShare = errors.New("rollcall: cannot share a value")

// Shared is one short-lived value by which instances spare each other work.
// Nothing breaks if it is lost.
type Shared struct {
	link *link.Link
	key  link.Key
}

// Sweeper is the value that the listener that sweeps for a group changes each time.
func (s *Service) Sweeper(g Group) Shared {
	if g == DefaultGroup {
		return Shared{s.store.Link, s.store.Keys.Of(0, record.Sweeper, "")}
	}
	return Shared{s.store.Link, s.store.Keys.Of(0, record.GroupSweeper, string(g))}
}

// SharedStats is where instances share one result of [Service.Stats].
func (s *Service) SharedStats() Shared {
	return Shared{s.store.Link, s.store.Keys.Of(0, record.Stats, "")}
}

// Get returns "" if there is no value.
func (v Shared) Get(ctx context.Context) (string, error) {
	value, err := v.link.Get(ctx, v.key)
	return value, sharing(err)
}

// Set stores a value, or removes it if value is empty.
func (v Shared) Set(ctx context.Context, value string, ttl time.Duration) error {
	if value == "" {
		return v.link.Write(ctx, v.key, "del", v.key.Name)
	}
	return sharing(v.link.Write(ctx, v.key, "set", v.key.Name, value, "px", store.Millis(ttl)))
}

// Offer stores a value unless there is one. A call that was resent finds its own,
// so only Get can tell whose offer won.
func (v Shared) Offer(ctx context.Context, value string, ttl time.Duration) error {
	if err := v.link.Write(ctx, v.key, "set", v.key.Name, value, "nx", "px", store.Millis(ttl)); !errors.Is(err, redis.Nil) {
		return sharing(err)
	}
	return nil
}

func sharing(err error) error {
	if redis.IsOOMError(err) || redis.IsNoReplicasError(err) || errors.Is(err, link.ErrWrongType) {
		return fmt.Errorf("%w: %w", ErrCannotShare, err)
	}
	return err
}
