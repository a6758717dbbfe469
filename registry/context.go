package registry

import (
	"context"

	"github.com/rollcall/rollcall/internal/port"
)

// NewContext returns a context in which c is the current conversation. With a
// nil c, there is none.
func NewContext(ctx context.Context, c *Conversation) context.Context {
	return context.WithValue(ctx, port.CurrentKey{}, c)
}

// FromContext returns the current conversation, which may be anonymous.
func FromContext(ctx context.Context) (*Conversation, bool) {
	var c *Conversation
	switch current := ctx.Value(port.CurrentKey{}).(type) {
	case *Conversation:
		c = current
	case interface{ CurrentConversation() *Conversation }: // httpsession's, which follows a login or a logout
		c = current.CurrentConversation()
	}
	return c, c != nil
}
