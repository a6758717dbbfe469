package redistest

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
)

// Clock stands in for the reply to TIME, so that a test on a real server can skip ahead. Scripts and
// TTLs keep the server's own time, so give conversations long timeouts. The zero value changes no reply.
type Clock struct{ millis atomic.Int64 }

// Set stops the clock at a time.
func (c *Clock) Set(t time.Time) { c.millis.Store(t.UnixMilli()) }

// Now returns the time last set.
func (c *Clock) Now() time.Time { return time.UnixMilli(c.millis.Load()) }

// Advance moves a clock that has been set.
func (c *Clock) Advance(d time.Duration) { c.millis.Add(d.Milliseconds()) }

// NewClient returns a client of d that reads this clock.
func (c *Clock) NewClient(t testing.TB, d Deployment) redis.UniversalClient {
	client := d.NewClient(t)
	if cluster, ok := client.(*redis.ClusterClient); ok {
		cluster.OnNewNode(func(node *redis.Client) { node.AddHook(clockHook{c}) })
	} else {
		client.AddHook(clockHook{c})
	}
	return client
}

type clockHook struct{ *Clock }

func (clockHook) DialHook(next redis.DialHook) redis.DialHook          { return next }
func (clockHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (h clockHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		err := next(ctx, cmds)
		for _, cmd := range cmds {
			if reply, ok := cmd.(*redis.TimeCmd); ok && h.millis.Load() != 0 {
				reply.SetVal(h.Now())
			}
		}
		return err
	}
}
