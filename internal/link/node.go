package link

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// node is one master. Each has pipeliners of its own, so a slow one holds up only
// its own keys; reads do not queue behind writes.
type node struct {
	link          *Link
	client        *redis.Client
	reads, writes [sizeClasses]pipeliner
	urgent        pipeliner    // see [Urgent]
	verified      atomic.Bool  // it is known to be no replica
	waits         pipeliner    // see [Link.LetReplicasCatchUp]
	lagged        atomic.Int64 // when its replicas last failed to, in Unix milliseconds
	inquiries     inquiries
}

// routed returns the master that is remembered for key, or nil. It does not block.
func (l *Link) routed(ctx context.Context, key Key) *node {
	n := l.routes[key.Shard].Load()
	if n != nil && l.assigned {
		// The client has loaded its slots by now, and answers from memory.
		if client, _ := l.cluster.MasterForKey(ctx, key.Name); client != n.client {
			return nil
		}
	}
	return n
}

// route finds the master of key, and remembers it for the whole shard.
func (l *Link) route(ctx context.Context, key Key) (*node, error) {
	if n := l.routed(ctx, key); n != nil {
		return n, nil
	}
	client := l.single
	if l.cluster != nil {
		var err error
		client, err = detach(ctx, func() (*redis.Client, error) { return l.cluster.MasterForKey(ctx, key.Name) })
		if err != nil {
			return nil, err
		}
	}
	n := l.nodeOf(client)
	if l.single != nil || l.assigned {
		if err := n.verify(ctx, key); err != nil {
			return nil, err
		}
	}
	if former := l.owners[key.Shard].Swap(n); former != nil && former != n {
		l.moves.Add(1)
	}
	l.routes[key.Shard].Store(n)
	return n, nil
}

// Moves counts how often a shard of a Cluster was found on another master.
func (l *Link) Moves() uint64 { return l.moves.Load() }

// verify refuses a replica. A client's options do not show that it points at
// one, and unlike a Cluster's, such a replica would answer reads.
func (n *node) verify(ctx context.Context, key Key) error {
	if n.verified.Load() {
		return nil
	}
	// A write that changes nothing: no such key is ever made.
	shard, _, _ := strings.Cut(key.Name, "}")
	err := n.write(ctx, redis.NewIntCmd(ctx, "del", shard+"}:probe"))
	if redis.IsReadOnlyError(err) {
		return fmt.Errorf("the client points at a replica, not the master: %w", err)
	}
	// Only a master says NOREPLICAS. Any other refusal could be a replica's too.
	if err != nil && !redis.IsNoReplicasError(err) && (!answered(err) || !n.saysMaster(ctx)) {
		return err
	}
	n.verified.Store(true)
	return nil
}

// saysMaster asks with HELLO, which no ACL can deny.
func (n *node) saysMaster(ctx context.Context) bool {
	hello := redis.NewMapStringInterfaceCmd(ctx, "hello")
	return n.write(ctx, hello) == nil && hello.Val()["role"] == "master"
}

// reroute forgets the master of key after a fault.
func (l *Link) reroute(ctx context.Context, key Key) {
	// The server may have become a replica, which concerns all its shards.
	if n := l.routes[key.Shard].Swap(nil); n != nil && (l.single != nil || l.assigned) {
		n.verified.Store(false)
		for shard := range l.routes {
			l.routes[shard].CompareAndSwap(n, nil)
		}
	}
	if l.cluster != nil {
		l.cluster.ReloadState(ctx)
	}
}

func (l *Link) nodeOf(client *redis.Client) *node {
	l.mu.Lock()
	defer l.mu.Unlock()
	o := client.Options()
	n := l.nodes[o.Addr]
	if n == nil || n.client != client {
		n = &node{link: l, client: client}
		for class := range sizeClasses {
			senders := minSenders
			if class == 0 { // reads and writes together leave the app half its pool
				senders = min(max(o.PoolSize/4, minSenders), 8)
			}
			n.reads[class] = pipeliner{node: n, maxSenders: senders, window: newWindow(l.timeout), clocked: true}
			n.writes[class] = pipeliner{node: n, maxSenders: senders, window: newWindow(l.timeout)}
		}
		// Redis then rests from large scripts while the next is on its way.
		n.writes[sizeClasses-1].maxSenders = 1
		n.urgent = pipeliner{node: n, maxSenders: minSenders, window: newWindow(l.timeout)}
		n.urgent.window.least = firstWindow
		n.waits = pipeliner{node: n, maxSenders: minSenders, window: newWindow(l.timeout)}
		l.nodes[o.Addr] = n
	}
	return n
}

// withReadTimeout returns client, or a view of it with a read timeout if its own is
// missing or long: a dead connection would otherwise keep its goroutine and its
// place in the pool for good. A negative timeout says that its connections take
// no deadline at all.
func (l *Link) withReadTimeout(client *redis.Client) *redis.Client {
	o := client.Options()
	shorter, longer := min(o.ReadTimeout, o.WriteTimeout), max(o.ReadTimeout, o.WriteTimeout)
	if shorter == 0 || shorter > 0 && longer > max(l.timeout, 5*time.Second) {
		return client.WithTimeout(l.timeout)
	}
	return client
}

// ownersNow returns the master of each shard of a Cluster. It has nil for any that it cannot tell.
func (l *Link) ownersNow(ctx context.Context) (owners []*redis.Client, err error) {
	owners = make([]*redis.Client, len(l.Samples))
	for shard := 0; l.cluster != nil && shard < len(owners) && err == nil; shard++ {
		owners[shard], err = l.cluster.MasterForKey(ctx, l.Samples[shard])
	}
	return owners, err
}

// ShardsByMaster returns the shards of each master. Behind a wrapper, all count as one master's.
func (l *Link) ShardsByMaster(ctx context.Context) [][]uint8 {
	ctx, cancel := l.Bound(ctx)
	defer cancel()
	owners, _ := l.ownersNow(ctx)
	shards := map[*redis.Client][]uint8{}
	for shard, owner := range owners {
		shards[owner] = append(shards[owner], uint8(shard))
	}
	return slices.Collect(maps.Values(shards))
}

// Master is a server that holds some of the keys.
type Master struct {
	Addr   string
	Client redis.UniversalClient
}

// Masters returns the masters as they are now.
func (l *Link) Masters(ctx context.Context) ([]Master, error) {
	if l.single != nil {
		return []Master{l.master(l.single)}, nil
	}
	return Do(ctx, l, func(ctx context.Context) ([]Master, error) {
		if l.cluster == nil {
			if l.client.ClusterSlots(ctx).Err() == nil {
				return nil, errors.New("the client wraps a Cluster and hides its nodes; pass the *redis.ClusterClient itself")
			}
			return []Master{{Client: l.client}}, nil
		}
		var mu sync.Mutex
		var masters []Master
		err := l.cluster.ForEachMaster(ctx, func(ctx context.Context, c *redis.Client) error {
			if !l.serves(ctx, c) {
				return nil
			}
			mu.Lock()
			defer mu.Unlock()
			masters = append(masters, l.master(c))
			return nil
		})
		return masters, err
	})
}

// serves reports whether a master of a Cluster may hold keys. One that died and
// was replaced stays listed, without slots; one that has none yet may be
// importing its first.
func (l *Link) serves(ctx context.Context, c *redis.Client) bool {
	if owners, err := l.ownersNow(ctx); err != nil || slices.Contains(owners, c) {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, l.timeout/4)
	defer cancel()
	_, err := detach(ctx, func() (string, error) { return l.withReadTimeout(c).Ping(ctx).Result() })
	return err == nil || answered(err)
}

func (l *Link) master(c *redis.Client) Master {
	return Master{Addr: c.Options().Addr, Client: l.withReadTimeout(c)}
}
