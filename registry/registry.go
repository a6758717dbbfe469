package registry

import (
	"context"
	"log/slog"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/cache"
	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/room"
	"github.com/rollcall/rollcall/internal/store"
	"github.com/rollcall/rollcall/internal/watch"
)

// Registry is one instance's view of the shared conversations and identities.
// It is safe for concurrent use; make one and share it.
type Registry struct {
	Conversations *ConversationRegistry
	Identities    *IdentityRegistry

	ports
}

type ports = port.Set[Ended, *Conversation, Option]

// ConversationRegistry starts, finds and ends conversations.
type ConversationRegistry struct{ *core }

// IdentityRegistry holds each logged-in user's identity, from the start of
// their first conversation to the end of their last.
type IdentityRegistry struct{ *core }

type core struct {
	cfg   Config
	store *store.Store
	queue *queue.Service
	room  *room.Keeper
	hub   *watch.Hub
	cache *cache.Cache // or nil
}

// New returns a Registry on a single server, Sentinel or Cluster. It borrows
// the client, does not talk to Redis, and leaves nothing to close.
//
// It refuses a client on which an end would not be final: a Ring, or one that
// reads from replicas or from a cache.
func New(client redis.UniversalClient, cfg Config) (*Registry, error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	s, err := store.New(client, store.Config{
		Prefix: cfg.Prefix, Retention: cfg.Retention, OpTimeout: cfg.OpTimeout, Replicas: cfg.WaitForReplicas, Logger: cfg.Logger,
		OnEnd: func(ctx context.Context, e record.End) {
			if cfg.OnEnd != nil {
				cfg.OnEnd(ctx, Notice{ID: ID(e.ID), UserID: e.User, Reason: Reason(e.Reason), Cause: Cause(e.Cause), Actor: e.Actor, Pending: e.Pending})
			}
		},
	})
	if err != nil {
		return nil, err
	}
	c := &core{cfg: cfg, store: s, queue: queue.New(s), room: room.New(s), hub: watch.NewHub(s)}
	if cfg.CacheBytes > 0 {
		c.cache = cache.New(s, cfg.CacheBytes)
	}
	ports := port.Ports[Ended]{Service: c.queue, Store: s, Event: c.event, Describe: c.describe}
	jar := port.Jar[*Conversation, Option]{
		GetBest: c.getBest, Standing: standing, Merge: c.merge, RotateOnce: c.rotateOnce, Issued: stillIssued,
		WithAnchor: withAnchor, Anchor: anchor, SwapAnchor: swapAnchor,
	}
	return &Registry{&ConversationRegistry{c}, &IdentityRegistry{c}, port.NewSet(ports, jar)}, nil
}

// Logger returns [Config.Logger] or its default, for middleware to log through.
// It is nil unless r came from [New].
func (r *Registry) Logger() *slog.Logger {
	if r == nil || port.Of(r) == nil {
		return nil
	}
	return r.Conversations.cfg.Logger
}

// Config returns what [New] was given, with the defaults filled in.
func (r *Registry) Config() Config { return r.Conversations.cfg }

// KeyFor returns a key in Redis for data of your own about a user, as package history keeps. It
// fits Rollcall's ACL rule. It is in the hash slot of the user's conversations, so a failover that
// undoes a write to it also undoes what happened to them afterwards.
//
// Only the slot comes from userID, so name must tell users apart.
func (r *Registry) KeyFor(userID, name string) string {
	return r.Conversations.store.Keys.Of(record.ShardOf(userID), record.Extra, name).Name
}

// operation is one call of the API. It is timed if anything observes the registry.
type operation struct {
	room     *room.Keeper
	observer store.Observer
	name     string
	start    time.Time
}

func (c *core) begin(name string) operation {
	if o := c.store.Observer(); o != nil {
		return operation{c.room, o, name, time.Now()}
	}
	return operation{room: c.room}
}

func (op operation) end(ctx context.Context, err *error) {
	op.room.AfterCall(ctx, *err)
	if op.observer != nil {
		op.observer.Operation(ctx, op.name, time.Since(op.start), *err)
	}
}
