// Package store reads and changes the conversations in Redis. Every change is a script in
// lua/, and goes through [Store.Commit].
//
// It deals in hashes of tokens and in encoded values. Codecs and encryption belong to
// package registry.
package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/cache/recall"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/turn"
)

// DefaultRetention is that of an app that sets none.
const DefaultRetention = 24 * time.Hour

// Config is checked by the caller. Retention and OnEnd may be left out.
type Config struct {
	Prefix               string
	Retention, OpTimeout time.Duration
	// Replicas is how many must confirm an end.
	Replicas int
	Logger   *slog.Logger
	// OnEnd hears of each end that this Store brings about.
	OnEnd func(context.Context, record.End)
}

// Store is safe for concurrent use.
type Store struct {
	Config
	Link    *link.Link
	Keys    *record.Keys
	Recalls *recall.Office
	// ResendWindow is how long after its start a call may still arrive at Redis.
	ResendWindow time.Duration
	// Written is about how many bytes of data this Store has given to scripts.
	Written atomic.Int64
	// OnPressure, which may be set before the first call, follows each script that has noticed any.
	OnPressure func(ctx context.Context, shard uint8, p Pressure)
	// Turns saves work where calls would undo each other's.
	Turns turn.Lines

	shardArgs      []string
	hints          hints
	deeds          deeds
	touches        sync.Map // each touchKey that is under way, with its *touch
	largeReads     largeReads
	warnedOfPolicy atomic.Bool
	observer       atomic.Pointer[Observer]
}

// New returns a Store. It does not talk to Redis.
func New(client redis.UniversalClient, cfg Config) (*Store, error) {
	l, err := link.New(client, cfg.OpTimeout)
	switch {
	case err != nil:
		return nil, fmt.Errorf("rollcall: cannot use this Redis client: %w", err)
	case cfg.Replicas > 0 && l.Wrapped():
		return nil, errors.New("rollcall: Config.WaitForReplicas needs a *redis.Client or *redis.ClusterClient, not a wrapper")
	case l.CanHang():
		cfg.Logger.Warn("rollcall: this client has no ReadTimeout, so a silent node can keep it from finding the master for good; leave ReadTimeout at its default")
	}
	cfg.Retention = cmp.Or(cfg.Retention, DefaultRetention)
	s := &Store{Config: cfg, Link: l, Keys: record.NewKeys(cfg.Prefix, l.DB())}
	// A call is sent for the last time within two timeouts of its start.
	s.ResendWindow = min(3*cfg.OpTimeout, cfg.Retention)
	s.shardArgs = []string{Millis(s.ResendWindow), Millis(cfg.Retention), s.Keys.Ends}
	s.Observe(nil)
	s.Recalls = recall.NewOffice(recall.Config{
		Link: l, Keys: s.Keys, Retention: cfg.Retention, OpTimeout: cfg.OpTimeout, Logger: cfg.Logger,
		Recalled: func(ctx context.Context, confirmed bool, took time.Duration) {
			if o := s.Observer(); o != nil {
				o.Recalled(ctx, confirmed, took)
			}
		},
	})
	s.largeReads.gate, s.largeReads.pieces = make(chan struct{}, 1), make(chan struct{}, largeBudget/largePiece)
	for _, shard := range Shards {
		l.Samples = append(l.Samples, s.Keys.Of(shard, record.Due, "").Name)
	}
	return s, nil
}

// Shards lists them all.
var Shards = func() (all []uint8) {
	for shard := range record.Shards {
		all = append(all, uint8(shard))
	}
	return all
}()

// KeyOn leads to the master of a shard.
func (s *Store) KeyOn(shard uint8) link.Key {
	return link.Key{Shard: shard, Name: s.Link.Samples[shard]}
}

// AnyKey leads to one master, as any will do for a subscription to the ends.
func (s *Store) AnyKey() link.Key { return s.Keys.Of(0, record.Sweeper, "") }

// SubscribeEnds keeps one subscription to all ends until ctx ends.
func (s *Store) SubscribeEnds(ctx context.Context, sub link.Subscription) {
	sub.Channels = append(sub.Channels, s.Keys.Ends, s.Keys.Expiries)
	s.Link.Subscribe(ctx, s.AnyKey(), sub)
}
