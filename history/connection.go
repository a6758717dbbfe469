package history

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/registry"
)

// connection gives an answer, or [registry.ErrUnavailable], within its timeout.
//
// A write also waits for the master's replicas. Otherwise a failover could lose an entry whose logout
// the new master then hears to be finished. Writes that overlap share a pipeline and a WAIT.
type connection struct {
	client  redis.UniversalClient
	timeout time.Duration
	// required is how many replicas a write cannot do without.
	required int
	masters  sync.Map // a *master, by address
}

// patience is how long writes fail for the sake of a replica that lags, or has just gone. It may have
// gone because it was promoted, and the client then finds it within that time.
const patience = 10 * time.Second

type master struct {
	queueing sync.Mutex
	queue    []*write

	sending sync.Mutex
	// replicas is how many a write waits for, and shortSince when too few first confirmed.
	replicas   int
	shortSince time.Time
}

type write struct {
	script string
	keys   []string
	args   []any
	reply  []string
	done   chan error
}

// retry tries until it succeeds, or the timeout has passed.
func (c *connection) retry(ctx context.Context, try func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	var last error
	for pause := time.Duration(0); ; pause = min(2*pause+time.Millisecond, 100*time.Millisecond) {
		err := try(ctx)
		if err == nil {
			return nil
		} else if last == nil || ctx.Err() == nil {
			last = err
		}
		select {
		case <-time.After(pause):
			if ctx.Err() == nil && !errors.Is(err, redis.ErrClosed) {
				continue
			}
		case <-ctx.Done():
		}
		return fmt.Errorf("history: %w: %w", registry.ErrUnavailable, last)
	}
}

// bounded returns by ctx's deadline, which a client heeds only if it was told to. f may still be running then.
func bounded[T any](ctx context.Context, f func() (T, error)) (none T, _ error) {
	var result T
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = f()
		done <- err
	}()
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

// exec leaves each command its own error. After an error of its own, the commands must not be read.
func exec(ctx context.Context, p redis.Pipeliner) ([]redis.Cmder, error) {
	return bounded(ctx, func() ([]redis.Cmder, error) {
		cmds, err := p.Exec(ctx)
		if slices.ContainsFunc(cmds, func(cmd redis.Cmder) bool { return cmd.Err() != nil }) {
			return cmds, nil
		}
		return cmds, err
	})
}

// read leaves it to the caller to see to a key that is missing, or has the wrong type.
func (c *connection) read(ctx context.Context, add func(redis.Pipeliner)) error {
	return c.retry(ctx, func(ctx context.Context) error {
		p := c.client.Pipeline()
		add(p)
		cmds, err := exec(ctx, p)
		for _, cmd := range cmds {
			if !errors.Is(cmd.Err(), redis.Nil) && !redis.HasErrorPrefix(cmd.Err(), "WRONGTYPE") {
				err = cmp.Or(err, cmd.Err())
			}
		}
		return err
	})
}

// write runs a script, perhaps more than once.
func (c *connection) write(ctx context.Context, script string, keys []string, args ...any) (reply []string, err error) {
	err = c.retry(ctx, func(ctx context.Context) error {
		to, address, err := c.route(ctx, keys[0])
		if err != nil {
			return err
		}
		known, _ := c.masters.LoadOrStore(address, new(master))
		m, w := known.(*master), &write{script: script, keys: keys, args: args, done: make(chan error, 1)}
		m.queueing.Lock()
		m.queue = append(m.queue, w)
		m.queueing.Unlock()
		go c.flush(context.WithoutCancel(ctx), m, to)
		select {
		case err := <-w.done:
			reply = w.reply
			return err
		case <-ctx.Done():
			return ctx.Err()
		}
	})
	return reply, err
}

// route finds the node of a Cluster, as WAIT has no key to go by.
func (c *connection) route(ctx context.Context, key string) (_ redis.UniversalClient, address string, _ error) {
	cluster, ok := c.client.(*redis.ClusterClient)
	if !ok {
		return c.client, "", nil
	}
	node, err := bounded(ctx, func() (*redis.Client, error) { return cluster.MasterForKey(ctx, key) })
	if err != nil {
		return nil, "", err
	}
	return node, node.Options().Addr, nil
}

var connectedReplicas = regexp.MustCompile(`connected_slaves:(\d{1,3})`)

// flush sends the writes that have queued up, unless an earlier flush has taken them.
func (c *connection) flush(ctx context.Context, m *master, to redis.UniversalClient) {
	m.sending.Lock()
	defer m.sending.Unlock()
	m.queueing.Lock()
	batch := m.queue
	m.queue = nil
	m.queueing.Unlock()
	if len(batch) == 0 {
		return
	}

	ctx, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	p, replies := to.Pipeline(), make([]*redis.Cmd, len(batch))
	for i, w := range batch {
		replies[i] = p.Eval(ctx, w.script, w.keys, w.args...)
	}
	wait := redis.NewCmdResult(int64(0), nil)
	if n := max(m.replicas, c.required); n > 0 {
		wait = p.Do(ctx, "wait", n, c.waitTime(to).Milliseconds())
	}
	info := p.Info(ctx, "replication")
	_, failure := exec(ctx, p)
	var unconfirmed error
	if failure == nil {
		unconfirmed = m.judge(wait, info, c.required)
	}
	for i, w := range batch {
		err := failure
		if err == nil {
			w.reply, err = replies[i].StringSlice()
		}
		if cluster, ok := c.client.(*redis.ClusterClient); ok && cmp.Or(err, unconfirmed) != nil {
			cluster.ReloadState(ctx) // the slot may have another master now
		}
		w.done <- cmp.Or(err, unconfirmed)
	}
}

// waitTime stays within the client's own read timeout.
func (c *connection) waitTime(to redis.UniversalClient) time.Duration {
	d := c.timeout / 4
	if client, ok := to.(*redis.Client); ok && client.Options().ReadTimeout > 0 {
		d = min(d, client.Options().ReadTimeout/2)
	}
	return max(d, time.Millisecond)
}

// judge returns an error unless enough replicas have a batch. An ACL may deny both commands.
func (m *master) judge(wait *redis.Cmd, info *redis.StringCmd, required int) error {
	connected := 0
	if match := connectedReplicas.FindStringSubmatch(info.Val()); match != nil {
		connected, _ = strconv.Atoi(match[1])
	}
	confirmed, _ := wait.Int()
	if redis.IsPermissionError(wait.Err()) && required == 0 {
		return nil
	}
	switch m.replicas = max(m.replicas, connected); {
	case confirmed >= max(m.replicas, required):
		m.shortSince = time.Time{}
		return nil
	case m.shortSince.IsZero():
		m.shortSince = time.Now()
	case time.Since(m.shortSince) > patience && confirmed >= required:
		m.replicas = connected
		return nil
	}
	return fmt.Errorf("the master has the change, but only %d of %d replicas confirmed it", confirmed, max(m.replicas, required))
}
