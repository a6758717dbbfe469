package registry

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Rotate gives a conversation a new token, and keeps its ID and deadlines.
//
// The old token works until a client has shown the new one, and for grace more, for requests that
// are under way. So a lost response logs nobody out. Until then the old token can be rotated
// again: the first successor to be shown wins, and the others retire with the old token. From
// then on, Rotate gives [ErrRotated] for it, and the caller should leave the client's token alone.
//
// With a grace of zero, the old token stops working at once.
func (r *ConversationRegistry) Rotate(ctx context.Context, old Token, grace time.Duration) (Token, error) {
	return r.rotate(ctx, old, grace, false)
}

func (c *core) rotateOnce(ctx context.Context, old string, grace time.Duration) (string, error) {
	next, err := c.rotate(ctx, Token(old), grace, true)
	return string(next), err
}

func (c *core) rotate(ctx context.Context, old Token, grace time.Duration, once bool) (_ Token, err error) {
	defer c.begin("rotate").end(ctx, &err)
	if grace < 0 {
		return "", fmt.Errorf("rollcall: the grace is %v; it must not be negative", grace)
	}
	ctx, cancel := c.store.Link.Bound(ctx)
	defer cancel()
	next, err := c.succeed(ctx, old, "", func(r *record.Record, e *store.Edit, change *record.Change) error {
		superseded := r.Check(string(old), r.ReadAt()).State == record.Superseded
		if once && grace > 0 && superseded && r.HasSuccessorSince(r.ReadAt().Add(-min(grace, underWay))) {
			return ErrRotated
		}
		if change.Grace = min(grace, r.Lifetime); grace == 0 {
			e.Stamps.Retired = r.NextStamp(r.Stamps.Retired)
		}
		return nil
	})
	if errors.Is(err, errRetired) {
		return "", ErrRotated
	} else if err != nil {
		return "", err
	}
	return next.token, nil
}
