package store

import (
	"context"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/link"
)

// The turn is one shared value, which the listener that sweeps changes each
// time. It only saves work: nothing breaks if it is lost, or if two hold it.

// Turn returns the turn's value, or "" if nobody holds it.
func (s *Store) Turn(ctx context.Context) (string, error) {
	key := s.turnKey()
	cmd, _, err := link.Read(ctx, s.Link, key, func() *redis.StringCmd { return redis.NewStringCmd(ctx, "get", key.Name) })
	if err != nil {
		return "", fromLink(err)
	}
	return cmd.Val(), nil
}

// TakeTurn gives the turn a new value, and returns it.
func (s *Store) TakeTurn(ctx context.Context, ttl time.Duration) (string, error) {
	key, value := s.turnKey(), randomText()
	return value, s.Link.Write(ctx, key, "set", key.Name, value, "px", millis(ttl))
}

// DropTurn lets another listener take the turn without waiting.
func (s *Store) DropTurn(ctx context.Context) error {
	key := s.turnKey()
	return s.Link.Write(ctx, key, "del", key.Name)
}
