package openid

import (
	"context"

	"github.com/rollcall/rollcall/registry"
)

// MakeDue has the next call refresh a conversation's token, which has not expired.
func (c *Client) MakeDue(ctx context.Context, conv *registry.Conversation) error {
	_, err := c.names.tokens().Update(ctx, conv, func(k keptTokens) (keptTokens, error) {
		k.Due, k.Paused = 1, 0
		return k, nil
	})
	return err
}

// HasExpired reports whether the access token in a snapshot has.
func (c *Client) HasExpired(conv *registry.Conversation) bool {
	kept, _, _ := c.names.tokens().Get(conv)
	return kept.Expires != 0 && kept.Expires <= clockOf(conv)
}

// IsDue reports whether a call with the snapshot would try a refresh.
func (c *Client) IsDue(conv *registry.Conversation) bool {
	kept, _, _ := c.names.tokens().Get(conv)
	return kept.isDue(clockOf(conv))
}
