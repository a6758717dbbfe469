package main

import (
	"context"

	"github.com/rollcall/rollcall/registry"
)

// audit logs what has happened in a conversation. Under an impersonation it names the real user too.
func (in *instance) audit(ctx context.Context, c *registry.Conversation, what string, details ...any) {
	who := []any{"user", c.Identity.UserID, "conversation", c.ID}
	if name := actor(c); name != "" {
		who = append(who, "actor", name)
	}
	in.logger.InfoContext(ctx, what, append(who, details...)...)
}
