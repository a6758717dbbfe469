package history

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
)

// Group is the name of the Log's listeners, as metrics and "rollcall stats" show it.
const Group = "rollcall-history"

// Config sets up a [Log]. Give all instances the same. The prefix, the key ring and the timeout are the registry's.
type Config struct {
	// MaxAge is how long after its end an entry is kept, up to ten years. Default: 90 days.
	MaxAge time.Duration
	// MaxPerUser is the most entries of one user, up to 100,000. Those that ended first give way. Default: 1,000.
	MaxPerUser int
}

const mostPerUser = 100_000

// Log is the history of all users. It is safe for concurrent use.
type Log struct {
	cfg      Config
	reg      *registry.Registry
	shared   registry.Config
	redis    *connection
	listener expiry.Listener
}

// New returns a Log that keeps its entries where client leads, which is usually the registry's Redis.
// It borrows the client, does not talk to Redis, and leaves nothing to close.
func New(reg *registry.Registry, client redis.UniversalClient, cfg Config) (*Log, error) {
	const day = 24 * time.Hour
	cfg.MaxAge, cfg.MaxPerUser = cmp.Or(cfg.MaxAge, 90*day), cmp.Or(cfg.MaxPerUser, 1000)
	switch {
	case reg.Logger() == nil:
		return nil, errors.New("history: the Registry is nil, or did not come from registry.New")
	case cfg.MaxAge < time.Millisecond || cfg.MaxAge > 3653*day:
		return nil, fmt.Errorf("history: Config.MaxAge is %v; it must be from 1ms to ten years", cfg.MaxAge)
	case cfg.MaxPerUser < 0 || cfg.MaxPerUser > mostPerUser:
		return nil, fmt.Errorf("history: Config.MaxPerUser is %d; it must be from 1 to %d", cfg.MaxPerUser, mostPerUser)
	}
	if _, err := registry.New(client, registry.Config{Logger: reg.Logger()}); err != nil { // what could hide an end could hide its entry
		return nil, fmt.Errorf("history: %w", err)
	}
	shared := reg.Config()
	l := &Log{cfg: cfg, reg: reg, shared: shared, redis: &connection{client: client, timeout: shared.OpTimeout, required: shared.WaitForReplicas}}
	l.listener = expiry.Listener{Registry: reg, Group: Group, Logout: l.add, Concurrency: 256}
	return l, nil
}

// Run stores entries until ctx ends, and then returns nil. Run it in every instance, as you would an
// [expiry.Listener]. The history starts with the first Run or Enrol.
func (l *Log) Run(ctx context.Context) error { return l.listener.Run(ctx) }

// Enrol returns once every later end is sure to get an entry, if a Log runs within the registry's Retention.
func (l *Log) Enrol(ctx context.Context) error { return l.listener.Enrol(ctx) }

// keys are those of one user. None shows the user's ID.
type keys struct {
	// index has the IDs of the entries, by the time of their ends.
	index string
	// erased has the user's last [erasure].
	erased string
	// entries is followed by an ID. Each entry has a key of its own, so that it expires on time.
	entries string
}

func (l *Log) keysOf(user string) keys {
	sum := sha256.Sum256([]byte(user))
	name := base64.RawURLEncoding.EncodeToString(sum[:18])
	return keys{l.reg.KeyFor(user, "history:"+name), l.reg.KeyFor(user, "erased:"+name), l.reg.KeyFor(user, "h:")}
}

var errNoUser = errors.New("history: the user ID is empty")
