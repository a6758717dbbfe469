// Package store reads and changes what Rollcall keeps in Redis. Every change is
// a script in lua/, and goes through commit.go.
//
// It deals in digests and encoded values. Codecs and encryption belong to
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

	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/recall"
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
	OnEnd func(context.Context, format.End)
}

// Store is safe for concurrent use.
type Store struct {
	Config
	Link    *link.Link
	Keys    *format.Keys
	Recalls *recall.Office

	resendWindow time.Duration
	commonArgs   []string
	// The first release takes any wrapped client to be on database 0, and so publishes
	// and listens under that name. So such a client publishes under both.
	endsOn, expiriesOn string
	firstDB            *format.Keys

	crowds     crowds
	touches    sync.Map // each renewRequest that is under way, with its *touch
	largeReads largeReads
	abandoned  atomic.Int64 // calls that recallAbandoned is following up
	observer   atomic.Pointer[Observer]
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
	s := &Store{Config: cfg, Link: l, Keys: format.NewKeys(cfg.Prefix, l.DB())}
	s.Observe(nil)
	s.Recalls = recall.NewOffice(recall.Config{
		Link: l, Keys: s.Keys, Retention: cfg.Retention, OpTimeout: cfg.OpTimeout, Logger: cfg.Logger,
		Recalled: func(ctx context.Context, confirmed bool, took time.Duration) {
			if o := s.Observer(); o != nil {
				o.Recalled(ctx, confirmed, took)
			}
		},
	})
	s.crowds.queues = map[string]*loginQueue{}
	s.largeReads.gate, s.largeReads.pieces = make(chan struct{}, 1), make(chan struct{}, largeBudget/largePiece)
	s.endsOn, s.expiriesOn = s.Keys.Ends, s.Keys.Expiries
	if s.firstDB = format.NewKeys(cfg.Prefix, 0); l.Wrapped() && l.DB() != 0 {
		s.endsOn, s.expiriesOn = s.endsOn+" "+s.firstDB.Ends, s.expiriesOn+" "+s.firstDB.Expiries
	}
	for shard := range format.Shards {
		l.Samples = append(l.Samples, s.Keys.Of(uint8(shard), format.Due, "").Name)
	}
	// A call is sent for the last time within two timeouts of its start.
	s.resendWindow = min(3*cfg.OpTimeout, cfg.Retention)
	s.commonArgs = []string{millis(s.resendWindow), millis(cfg.Retention), s.endsOn}
	return s, nil
}
