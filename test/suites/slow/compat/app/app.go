// Package app is one instance of an app, which a test steers in gob: one [Config], then a
// [Reply] to each [Request]. JSON would hide a Subject's data.
//
// The same source builds against every release. The first release needs the tag "first".
package app

import (
	"context"
	"encoding/gob"
	"errors"
	"io"
	"log/slog"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/registry"
)

type app struct {
	reg       *registry.Registry
	alive     context.Context // ends when the instance stops
	snapshots map[registry.ID]*registry.Conversation
	adopter   *adopter
}

// Serve answers requests until in ends. It writes warnings and errors to log.
func Serve(in io.Reader, out, log io.Writer) error {
	requests, replies := gob.NewDecoder(in), gob.NewEncoder(out)
	var cfg Config
	if err := requests.Decode(&cfg); err != nil {
		return err
	}
	client := redis.NewUniversalClient(&redis.UniversalOptions{Addrs: cfg.Addrs, IsClusterMode: cfg.Cluster, ReadTimeout: cfg.Patience})
	defer client.Close()
	reg, err := open(client, cfg, log)
	if err != nil {
		return err
	}
	alive, stop := context.WithCancel(context.Background())
	defer stop()
	a := &app{reg: reg, alive: alive, snapshots: map[registry.ID]*registry.Conversation{}}
	for {
		var request Request
		if err := requests.Decode(&request); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(alive, cfg.Patience)
		reply, err := a.call(ctx, request)
		cancel()
		reply.Failure = failureOf(err)
		reply.Reason, _ = registry.EndReason(err)
		if err := replies.Encode(reply); err != nil {
			return err
		}
	}
}

func open(client redis.UniversalClient, cfg Config, log io.Writer) (*registry.Registry, error) {
	settings := registry.Config{Prefix: cfg.Prefix, MaxPerUser: cfg.MaxPerUser, OnLimit: cfg.OnLimit, Retention: cfg.Retention, OpTimeout: cfg.Patience}
	settings.Logger = slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelWarn}))
	setCache(&settings, cfg.CacheBytes)
	if cfg.Secret != nil {
		secret, err := codec.NewSecret(cfg.Secret)
		if err != nil {
			return nil, err
		}
		if settings.KeyRing, err = codec.NewKeyRing(codec.Key{ID: "1", Secret: secret}); err != nil {
			return nil, err
		}
	}
	return registry.New(client, settings)
}
