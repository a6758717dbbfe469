package doctor

import (
	"context"
	"log/slog"

	"github.com/rollcall/rollcall/internal/store"
	"github.com/rollcall/rollcall/redisurl"
)

// withStore connects as an app would, and runs a check of what Rollcall has stored.
func withStore(ctx context.Context, cfg Config, check func(context.Context, *store.Store) error) error {
	connecting, cancel := context.WithTimeout(ctx, cfg.Timeout)
	defer cancel()
	client, err := redisurl.Connect(connecting, cfg.URL)
	if err != nil {
		return err
	}
	defer client.Close()
	s, err := store.New(client, store.Config{Prefix: cfg.Prefix, OpTimeout: cfg.Timeout, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return err
	}
	return check(ctx, s)
}
