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

// Shared is one short-lived value by which instances spare each other work. Nothing breaks if it is lost.
type Shared struct {
	link *link.Link
	key  link.Key
}

// Sweeper is the heartbeat of the listener that leads a group.
func (s *Service) Sweeper(g Group) Shared {
	if g == DefaultGroup {
		return Shared{s.store.Link, s.store.Keys.Of(0, record.Sweeper, "")}
	}
	return Shared{s.store.Link, s.store.Keys.Of(0, record.GroupSweeper, string(g))}
}

// Beat announces a group's heartbeat and, unless ttl is zero, stores it as its [Service.Sweeper].
func (s *Service) Beat(ctx context.Context, g Group, heartbeat string, ttl time.Duration) error {
	args := []string{s.store.Keys.Wakeups, string(g), heartbeat, ""}
	if ttl > 0 {
		args[3] = store.Millis(ttl)
	}
	_, err := s.store.Link.Run(link.Urgent(ctx), &link.Call{Script: beatScript, Keys: []string{s.Sweeper(g).key.Name}, Args: args})
	return err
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

// Set takes the options of SET. With "nx", only Get can tell whose value has won.
func (v Shared) Set(ctx context.Context, value string, ttl time.Duration, options ...any) error {
	return sharing(v.link.Write(ctx, v.key, append([]any{"set", v.key.Name, value, "px", store.Millis(ttl)}, options...)...))
}

func sharing(err error) error {
	if redis.IsOOMError(err) || redis.IsNoReplicasError(err) || errors.Is(err, link.ErrWrongType) {
		return fmt.Errorf("%w: %w", ErrCannotShare, err)
	} else if errors.Is(err, redis.Nil) {
		return nil
	}
	return err
}
