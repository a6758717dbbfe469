package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"time"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/internal/cache"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Config sets up a [Registry]. The zero value is ready for production.
type Config struct {
	// Prefix starts every key and channel. Instances share conversations if
	// they share it. It may not contain braces or spaces. Default: "rollcall".
	Prefix string
	// IdleTimeout ends a conversation that is not used. Use is recorded once 5%
	// of it has passed, or a minute if that is less, so the end can come that
	// much early, never late. Default: 30 minutes.
	IdleTimeout time.Duration
	// Lifetime ends a conversation however much it is used. Default: 12 hours.
	Lifetime time.Duration
	// Retention is how long an ended conversation waits for its logout. Give
	// all instances the same. Default: 24 hours.
	Retention time.Duration
	// OpTimeout is how long a call waits for Redis before it gives
	// [ErrUnavailable], whatever the client's options. Calls whose work has no
	// fixed size (Update, those on a whole user or on everyone, and the first login
	// after MaxPerUser was lowered) allow that much for each step. Default: 2 seconds.
	OpTimeout time.Duration
	// MaxPerUser is the most live conversations of one user, up to 100,000.
	// Default: 1,000.
	MaxPerUser int
	// OnLimit decides a login beyond MaxPerUser. Default: [EvictIdlest].
	OnLimit LimitPolicy
	// WaitForReplicas is how many replicas must have an end, a revocation or a
	// change of roles before the call succeeds, so that a failover to one of
	// them cannot undo it. Without enough of them the call gives
	// [ErrUnavailable], though the master has acted. Default: the call waits briefly for
	// the replicas that are connected, and this instance repeats it after a failover.
	WaitForReplicas int
	// CacheBytes is the size of the near cache, from 1 MiB up. Get and Peek then answer
	// from memory for a token that this instance keeps seeing, and any call that changes
	// its conversation, on any instance, waits until that has stopped.
	// docs/cache.md says when it pays. Default: no cache.
	CacheBytes int64

	// Codec encodes attributes. Default: [codec.Msgpack].
	Codec codec.Codec
	// KeyRing encrypts attributes and Subjects. Default: no encryption.
	KeyRing *codec.KeyRing
	// InsecureAcceptUnencrypted reads values that were stored before there was a
	// KeyRing. Set it for one Lifetime and Retention after adding one.
	InsecureAcceptUnencrypted bool

	// OnRegister is called after this instance has started a conversation, for
	// an audit log; for a pending login, once that is complete. It runs within the
	// call, and should be quick.
	OnRegister func(context.Context, *Conversation)
	// OnEnd is called on the instance that ended a conversation or, after a
	// deadline, on the one whose listener noticed; nobody notices an anonymous
	// one expire. It runs within that call. A crash can lose it, and a failover can
	// repeat it; work that must happen belongs in the listener.
	OnEnd func(context.Context, Notice)
	// Logger gets warnings and errors, the listener's too. Default: [slog.Default].
	Logger *slog.Logger
}

// LimitPolicy decides a login when the user has [Config.MaxPerUser]
// conversations already.
type LimitPolicy int

const (
	// EvictIdlest ends the conversation that was used longest ago.
	EvictIdlest LimitPolicy = iota
	// Reject refuses the login with [ErrLimit].
	Reject
)

const maxPerUser = 100_000

// withDefaults checks cfg and fills in what it leaves out.
func (cfg Config) withDefaults() (Config, error) {
	cfg.Prefix = cmp.Or(cfg.Prefix, record.DefaultPrefix)
	cfg.IdleTimeout = cmp.Or(cfg.IdleTimeout, 30*time.Minute)
	cfg.Lifetime = cmp.Or(cfg.Lifetime, 12*time.Hour)
	cfg.Retention = cmp.Or(cfg.Retention, store.DefaultRetention)
	cfg.OpTimeout = cmp.Or(cfg.OpTimeout, 2*time.Second)
	cfg.MaxPerUser = cmp.Or(cfg.MaxPerUser, 1000)
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default())
	if cfg.Codec == nil {
		cfg.Codec = codec.Msgpack{}
	}

	switch {
	case !record.ValidPrefix(cfg.Prefix):
		return cfg, fmt.Errorf("rollcall: Config.Prefix %q has a brace, a space or a control character", cfg.Prefix)
	case cfg.MaxPerUser < 0 || cfg.MaxPerUser > maxPerUser:
		return cfg, fmt.Errorf("rollcall: Config.MaxPerUser is %d; it must be from 1 to %d", cfg.MaxPerUser, maxPerUser)
	case cfg.OnLimit != EvictIdlest && cfg.OnLimit != Reject:
		return cfg, fmt.Errorf("rollcall: Config.OnLimit is %d; it must be EvictIdlest or Reject", cfg.OnLimit)
	case cfg.KeyRing != nil && reflect.ValueOf(cfg.KeyRing).Elem().IsZero():
		return cfg, errors.New("rollcall: Config.KeyRing must come from codec.NewKeyRing")
	case cfg.CacheBytes != 0 && cfg.CacheBytes < cache.MinBytes:
		return cfg, fmt.Errorf("rollcall: Config.CacheBytes is %d; it must be 0 or at least %d (1 MiB)", cfg.CacheBytes, cache.MinBytes)
	case cfg.WaitForReplicas < 0:
		return cfg, fmt.Errorf("rollcall: Config.WaitForReplicas is %d; it must not be negative", cfg.WaitForReplicas)
	}
	return cfg, cmp.Or(
		checkDuration("Config.IdleTimeout", cfg.IdleTimeout),
		checkDuration("Config.Lifetime", cfg.Lifetime),
		checkDuration("Config.Retention", cfg.Retention),
		checkDuration("Config.OpTimeout", cfg.OpTimeout),
	)
}

// checkDuration also catches a number that was meant as seconds.
func checkDuration(name string, d time.Duration) error {
	const longest = 50 * 365 * 24 * time.Hour
	if d < time.Millisecond || d > longest {
		return fmt.Errorf("rollcall: %s is %v; it must be from 1ms to 50 years", name, d)
	}
	return nil
}
