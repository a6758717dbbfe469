// Package link carries commands to the Redis master that owns their key.
//
// It adds what go-redis does not promise: a call returns by its deadline
// whatever the client's options, transient faults are waited out, concurrent
// calls share pipelines, and overload is refused. It knows nothing of what is stored.
//
// A command may be sent more than once, so every script must be safe to repeat.
package link

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// Key is a Redis key and its shard. Keys of one shard share a hash slot.
type Key struct {
	Shard uint8
	Name  string
}

// Link is safe for concurrent use. It runs goroutines only while calls are
// under way.
type Link struct {
	// Samples holds a key of each shard. Set it before the first call.
	Samples []string

	client  redis.UniversalClient
	timeout time.Duration
	db      int

	// At most one of these is set. With neither, client is a wrapper that
	// hides its nodes, and every call takes the unshared way through it.
	single  *redis.Client
	cluster *redis.ClusterClient
	// assigned says that the cluster client is told its masters, as by Sentinel.
	// They need not be Cluster nodes, so a former one may answer without MOVED.
	assigned bool

	routes     [256]atomic.Pointer[node]
	owners     [256]atomic.Pointer[node] // as routes, but not forgotten after a fault
	moves      atomic.Uint64
	replies    replyWeights
	replicated atomic.Bool
	inquiries  [256]inquiries // for the shards whose node is not known
	loading    sync.Map       // each scriptOn whose source is under way
	mu         sync.Mutex
	nodes      map[string]*node // by address
}

// New returns a Link whose calls take at most timeout. It refuses a client on
// which an end would not be final.
func New(client redis.UniversalClient, timeout time.Duration) (*Link, error) {
	l := &Link{client: client, timeout: timeout, nodes: map[string]*node{}}
	const cached = "client-side caching is on, and a cached read could show a conversation that has ended"
	switch c := client.(type) {
	case nil:
		return nil, errors.New("it is nil")
	case *redis.Client:
		if c == nil {
			return nil, errors.New("it is nil")
		}
		if o := c.Options(); o.ClientSideCache != nil || o.ClientSideCacheConfig != nil {
			return nil, errors.New(cached)
		}
		l.single, l.db = c, c.Options().DB
	case *redis.ClusterClient:
		if c == nil {
			return nil, errors.New("it is nil")
		}
		o := c.Options()
		if o.ReadOnly || o.RouteByLatency || o.RouteRandomly {
			return nil, errors.New("ReadOnly, RouteByLatency or RouteRandomly is set, and a replica could show a conversation that has ended")
		}
		if o.ClientSideCacheConfig != nil {
			return nil, errors.New(cached)
		}
		l.cluster, l.assigned = c, o.ClusterSlots != nil
	case *redis.Ring:
		return nil, errors.New("a Ring moves keys to another server when one fails, which would bring ended conversations back; use Cluster or Sentinel")
	case *redis.MultiDBClient:
		return nil, errors.New("a MultiDBClient switches between databases that may disagree on who has logged out")
	case *redis.AutoPipeliner:
		return nil, errors.New("an AutoPipeliner hides its servers; pass the client that it came from, as pipelines are shared anyway")
	default:
		l.db = databaseOf(client)
	}
	return l, nil
}

// Wrapped reports whether the client is a wrapper that hides its nodes.
func (l *Link) Wrapped() bool { return l.single == nil && l.cluster == nil }

// CanHang reports whether the client looks for its masters with no read timeout.
// Calls still end in time, but one swallowed reply keeps such a client from ever
// learning of a failover, and nothing outside go-redis can interrupt that read.
func (l *Link) CanHang() bool {
	return l.cluster != nil && l.cluster.Options().ReadTimeout <= 0 || l.sentinel() && l.single.Options().ReadTimeout <= 0
}

func (l *Link) sentinel() bool { return l.single != nil && l.single.Options().Addr == "FailoverClient" }

// DB returns the number of the client's database, which is 0 on a Cluster.
func (l *Link) DB() int { return l.db }

// KnowsDB is false for a Cluster client over Sentinel that may select another
// database as it connects, which its options do not show.
func (l *Link) KnowsDB() bool { return !l.assigned || l.cluster.Options().OnConnect == nil }

// databaseOf works through a wrapper too. With no keys, Watch sends nothing, and
// lends a connection that prints as "Redis<address db:N>".
func databaseOf(client redis.UniversalClient) (db int) {
	defer func() { _ = recover() }() // a wrapper may have nothing inside yet
	_ = client.Watch(context.Background(), func(conn *redis.Tx) error {
		name := conn.String()
		_, err := fmt.Sscanf(name[strings.LastIndex(name, " ")+1:], "db:%d>", &db)
		return err
	})
	return db
}
