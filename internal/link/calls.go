package link

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"time"

	"github.com/redis/go-redis/v9"
)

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

// Overloaded returns the error that a small read in a shard would get just now, or nil.
func (l *Link) Overloaded(shard uint8) error {
	if n := l.routes[shard].Load(); n != nil && n.reads[0].refusing.Load() {
		if rand.N(64) == 0 { // or callers who try again at once would keep the senders from the processor
			runtime.Gosched()
		}
		return errOverloaded
	}
	return nil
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
