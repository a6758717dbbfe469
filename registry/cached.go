package registry

import (
	"context"
	"strings"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

// throughCache is byToken with [Config.CacheBytes]. Memory answers only yes; Redis says
// why a token opens nothing.
func (c *core) throughCache(ctx context.Context, id record.ID, token Token, renew bool, start time.Time) (*Conversation, error) {
	kept, access := c.cache.Get(id, start), record.Access{State: record.Unknown}
	if kept != nil && ctx.Err() == nil {
		access = kept.Check(string(token), kept.ReadAt())
	}
	hit := access.State.Opens() && access.State != record.Unseen
	if o := c.store.Observer(); o != nil {
		o.CacheRead(ctx, hit)
	}
	if hit {
		return c.use(ctx, kept, access, renew, start)
	}

	// A record's ID is a part of the string that it was read by: here a token, which may
	// be a part of a request's headers. The cache must keep neither.
	id = record.ID(strings.Clone(string(id)))
	miss := c.cache.Miss(id, start)
	conv, err := c.fromRedis(ctx, id, token, renew, start)
	if err == nil {
		miss.Found(ctx, conv.record())
	}
	return conv, err
}
