// Package link carries commands to the Redis master that owns their key.
//
// It adds what go-redis does not promise: a call returns by its deadline
// whatever the client's options, transient faults are waited out, concurrent
// calls share pipelines, and overload is refused. It knows nothing of what is stored.
//
// A command may be sent more than once, so every script must be safe to repeat.
package link

import (
	"cmp"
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

	routes  [256]atomic.Pointer[node]
	owners  [256]atomic.Pointer[node] // as routes, but not forgotten after a fault
	moves   atomic.Uint64
	replies replyWeights
	loading sync.Map // each scriptOn whose source is under way
	mu      sync.Mutex
	nodes   map[string]*node // by address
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

// OneMaster reports whether all keys are known to be on one.
func (l *Link) OneMaster() bool { return l.single != nil }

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

// Bound limits ctx to the Link's timeout, for work of several calls.
func (l *Link) Bound(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, l.timeout)
}

// Read runs one command on the master of key. It also returns that master's
// clock, in Unix milliseconds, as it stood during the call and before the
// command ran. build is called for each try, as an abandoned try may still
// write to its command. A nil reply is no error.
func Read[C redis.Cmder](ctx context.Context, l *Link, key Key, build func() C) (cmd C, now int64, err error) {
	err = l.retry(ctx, key, func(ctx context.Context, n *node) (err error) {
		try := build()
		if n != nil {
			now, err = n.read(ctx, key, try)
		} else {
			now, err = l.readUnshared(ctx, key, try)
		}
		if err == nil || errors.Is(err, redis.Nil) {
			cmd = try
			return nil
		}
		return err
	})
	return cmd, now, err
}

// Get returns the string at key, or "" if there is none.
func (l *Link) Get(ctx context.Context, key Key) (string, error) {
	cmd, _, err := Read(ctx, l, key, func() *redis.StringCmd { return redis.NewStringCmd(ctx, "get", key.Name) })
	if err != nil {
		return "", err
	}
	return cmd.Val(), nil
}

// readUnshared lets the client follow redirections. TIME has no key to route
// it by, so a script asks for it.
func (l *Link) readUnshared(ctx context.Context, key Key, cmd redis.Cmder) (int64, error) {
	return detach(ctx, func() (int64, error) {
		now, err := l.client.Eval(ctx, clockScript, []string{key.Name}).Int64()
		if err != nil {
			return 0, err
		}
		return now, l.client.Process(ctx, cmd)
	})
}

const clockScript = `local t = redis.call('TIME') return t[1] * 1000 + math.floor(t[2] / 1000)`

// Write runs one command that is safe to repeat on the master of key. It is for
// bookkeeping that its caller can do without, so it does not wait out NOREPLICAS.
func (l *Link) Write(ctx context.Context, key Key, args ...any) error {
	var refusal error
	err := l.retry(ctx, key, func(ctx context.Context, n *node) error {
		err := l.write(ctx, n, redis.NewCmd(ctx, args...))
		if redis.IsNoReplicasError(err) {
			refusal, err = failure(ctx, err), nil
		}
		return err
	})
	return cmp.Or(err, refusal)
}

// Send is Write for a command that its caller needs, and whose reply is a string.
func (l *Link) Send(ctx context.Context, key Key, args ...any) (reply string, err error) {
	err = l.retry(ctx, key, func(ctx context.Context, n *node) error {
		cmd := redis.NewStringCmd(ctx, args...)
		if err := l.write(ctx, n, cmd); err != nil {
			return err
		}
		reply = cmd.Val()
		return nil
	})
	return reply, err
}

// Block runs the commands that queue adds on the master of key, outside the shared
// pipelines, so they may block for less than timeout. It may take that long to notice
// that ctx has ended. Of Redis's refusals, only that of the last command is an error here.
func Block[T any](ctx context.Context, l *Link, key Key, timeout time.Duration, queue func(redis.Pipeliner) T) (queued T, err error) {
	run := func(ctx context.Context, client redis.UniversalClient) (T, error) {
		pipe := client.Pipeline()
		queued := queue(pipe)
		cmds, err := pipe.Exec(ctx)
		if answered(err) { // Exec gives the first error
			err = cmds[len(cmds)-1].Err()
		}
		return queued, err
	}
	err = l.retry(ctx, key, func(ctx context.Context, n *node) (err error) {
		if n != nil && n.client.Options().ReadTimeout >= 0 {
			queued, err = run(ctx, n.client.WithTimeout(timeout))
		} else {
			queued, err = detach(ctx, func() (T, error) { return run(ctx, l.client) })
		}
		return err
	})
	return queued, err
}

func (l *Link) write(ctx context.Context, n *node, cmd redis.Cmder) error {
	if n != nil {
		return n.write(ctx, cmd)
	}
	_, err := detach(ctx, func() (struct{}, error) { return struct{}{}, l.client.Process(ctx, cmd) })
	return err
}

// Do runs f, which talks to Redis by itself, within the Link's timeout.
func Do[T any](ctx context.Context, l *Link, f func(context.Context) (T, error)) (T, error) {
	ctx, cancel := l.Bound(ctx)
	defer cancel()
	v, err := detach(ctx, func() (T, error) { return f(ctx) })
	if err != nil {
		return v, failure(ctx, err)
	}
	return v, nil
}

// detach returns when f does or when ctx ends. go-redis does not interrupt a
// read for a context.
func detach[T any](ctx context.Context, f func() (T, error)) (T, error) {
	type result struct {
		value T
		err   error
	}
	done := make(chan result, 1)
	go func() {
		v, err := f()
		done <- result{v, err}
	}()
	select {
	case r := <-done:
		return r.value, r.err
	case <-ctx.Done():
		var zero T
		return zero, fmt.Errorf("no reply: %w", ctx.Err())
	}
}
