package link

import (
	"context"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"
)

// A master's replicas get catchUpTime to confirm a write. If they do not, they get none for lagPause.
const catchUpTime, lagPause = 100 * time.Millisecond, time.Second

// LetReplicasCatchUp waits briefly until the connected replicas have all that the master of key has
// now. It never fails. WAIT speaks only for the writes of its own connection, so it follows one:
// key must exist, and gets the ttl again. Calls that overlap share a WAIT.
func (l *Link) LetReplicasCatchUp(ctx context.Context, key Key, ttl time.Duration) {
	patience := l.timeout
	if deadline, ok := ctx.Deadline(); ok {
		patience = time.Until(deadline)
	}
	ctx, cancel := context.WithTimeout(ctx, patience/4)
	defer cancel()
	n := l.routed(ctx, key)
	if n == nil || time.Since(time.UnixMilli(n.lagged.Load())) < lagPause {
		return
	}
	if replicas := l.inquire(key, replicationSection, time.Second).latest(ctx, time.Minute).replicas; replicas > 0 {
		_, _ = n.waits.send(&call{ctx: ctx, cmd: redis.NewCmd(ctx, "pexpire", key.Name, ttl.Milliseconds()), weight: 1, replicas: replicas})
	}
}

// addWait ends a pipeline of LetReplicasCatchUp. Call what it returns once that has run.
func (n *node) addWait(ctx context.Context, pipe redis.Pipeliner, replicas int) (ran func()) {
	wait := pipe.Do(ctx, "wait", replicas, catchUpTime.Milliseconds())
	return func() {
		if confirmed, _ := wait.Int(); confirmed < replicas {
			n.lagged.Store(time.Now().UnixMilli())
		}
	}
}

// Confirm runs a script that writes and waits until that many replicas have
// the write. WAIT speaks only for its own connection, so the two go together.
func (l *Link) Confirm(ctx context.Context, c *Call, replicas int) (reply string, err error) {
	ctx, cancel := l.Bound(ctx)
	defer cancel()
	err = l.retry(ctx, c.key(), func(ctx context.Context, n *node) (err error) {
		if n == nil {
			if n, err = l.route(ctx, c.key()); err != nil {
				return err
			}
		}
		client := l.withReadTimeout(n.client)
		// Short waits, repeated, stay within the client's own read timeout.
		waitFor := l.timeout / 4
		if limit := client.Options().ReadTimeout; limit > 0 {
			waitFor = min(waitFor, limit/2)
		}
		reply, err = detach(ctx, func() (string, error) {
			script := c.command(ctx, "eval", c.Script.source)
			wait := redis.NewIntCmd(ctx, "wait", replicas, max(waitFor.Milliseconds(), 1))
			pipe := client.Pipeline()
			_ = pipe.BatchProcess(ctx, script, wait) // only queues
			if _, err := pipe.Exec(ctx); err != nil {
				return "", err
			}
			if wait.Val() < int64(replicas) {
				return "", fmt.Errorf("the master has the change, but only %d of %d replicas confirmed it", wait.Val(), replicas)
			}
			return script.Val(), nil
		})
		return err
	})
	return reply, err
}
