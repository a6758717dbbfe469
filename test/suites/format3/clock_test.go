package format3_test

import (
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// clock gives a real server's clients a time of the test's choice. The fixture's times cannot be moved
// to the present, as some are in binary, sealed or under a MAC.
//
// It replaces the answer to TIME, and that call in the text of each script. The server thus never
// learns a script's own digest, and the client keeps sending the text. TTLs run in real time.
type clock struct{ millis atomic.Int64 }

func (c *clock) set(now time.Time) { c.millis.Store(now.UnixMilli()) }

func (c *clock) DialHook(next redis.DialHook) redis.DialHook { return next }

func (c *clock) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		return c.around([]redis.Cmder{cmd}, func() error { return next(ctx, cmd) })
	}
}

func (c *clock) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		return c.around(cmds, func() error { return next(ctx, cmds) })
	}
}

func (c *clock) around(cmds []redis.Cmder, send func() error) error {
	now := time.UnixMilli(c.millis.Load())
	for _, cmd := range cmds {
		if args := cmd.Args(); cmd.Name() == "eval" {
			args[1] = strings.ReplaceAll(args[1].(string), "redis.call('TIME')", fmt.Sprintf("{'%d', '%d'}", now.Unix(), now.Nanosecond()/1000))
		}
	}
	err := send()
	for _, cmd := range cmds {
		if answer, ok := cmd.(*redis.TimeCmd); ok {
			answer.SetVal(now)
		}
	}
	return err
}
