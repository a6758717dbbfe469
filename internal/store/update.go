package store

import (
	"cmp"
	"context"
	"errors"

	"github.com/rollcall/rollcall/internal/record"
)

// Edit is a conversation's next body.
type Edit struct {
	*record.Body
	// Durable makes the update wait for the replicas.
	Durable bool
}

// Update is the one way in which a body changes. It reads a conversation, live or not, has edit
// change a copy of its body, and stores that if the conversation is live. If another update came
// between, it starts again. It returns the result, even beside an error if that was stored.
// ctx must have a deadline.
func (s *Store) Update(ctx context.Context, id record.ID, edit func(*record.Record, *Edit) error) (*record.Record, error) {
	for {
		r, err := s.Read(ctx, id)
		if err != nil {
			return nil, err
		}
		next := Edit{Body: r.Clone()}
		if err := cmp.Or(edit(r, &next), r.Err()); err != nil {
			return nil, err
		}
		body, err := next.Pack()
		if err != nil {
			return nil, err
		} else if before, _ := r.Pack(); body == before {
			return r, nil
		}

		c, stored := s.Call(updateScript, id.Shard()).Conversations(id).Key(record.User, r.User).Key(record.TagIndex, ""), false
		c.forUser(r.User).Arg(Number(r.Version), body, r.Labels(), next.Labels())
		c.durable, c.Reply = next.Durable, func(*record.Words) { stored = true }
		if err = s.commitOnLive(ctx, c, r.Ref()); stored {
			return r.Updated(next.Body), cmp.Or(err, s.endOutdatedChild(ctx, next.Body))
		} else if !errors.Is(err, ErrConflict) {
			return nil, err
		}
	}
}
