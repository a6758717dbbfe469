package store

import (
	"cmp"
	"context"
	"errors"
	"strconv"

	"github.com/rollcall/rollcall/internal/record"
)

// Edit is a conversation's next body.
type Edit struct {
	*record.Body
	// Durable makes the update wait for [Config.Replicas].
	Durable bool
}

// Update is the one way in which a body changes. It reads a conversation, live or not, has edit
// change a copy of its body, and stores that if the conversation is live. If another update came
// between, it starts again. It returns the result, even beside an error if that was stored.
// ctx must have a deadline.
func (s *Store) Update(ctx context.Context, id record.ID, edit func(*record.Record, *Edit) error) (*record.Record, error) {
	turn := s.Turns.In(id, s.OpTimeout/2)
	defer turn.Leave()
	for try := 0; ; try++ {
		r, err := s.Read(ctx, id)
		if err != nil {
			return nil, err
		}
		next := Edit{Body: r.Clone()}
		if err := cmp.Or(edit(r, &next), r.Err()); err == record.ErrNotFound { //nolint:errorlint // a token that it never had
			return nil, err
		} else if err != nil {
			return nil, cmp.Or(s.recallUnchanged(ctx, &r.Head), err)
		}
		body, err := next.Pack()
		if err != nil {
			return nil, err
		} else if before, _ := r.Pack(); body == before {
			return r, s.recallUnchanged(ctx, &r.Head)
		}
		// Calls that all want the same, as first uses do, have left by now. The others take turns.
		if turn.IsDue(try > 0) && turn.Wait(ctx) {
			continue
		}

		c, stored := s.Call(updateScript, id.Shard()).Conversations(id).Key(record.User, r.User).Key(record.TagIndex, ""), false
		c.forUser(r.User).Arg(Number(r.Version), body, r.Labels(), next.Labels())
		c.durable, c.Reply = next.Durable, func(*record.Words) { stored = true }
		if next.Stamps != r.Stamps {
			c.deeds = map[record.ID]deed{id: {Stamps: record.Stamps{Narrowed: next.Stamps.Narrowed, Retired: next.Stamps.Retired}}}
		}
		if err = s.commitOnLive(ctx, c, r.Ref()); stored {
			return r.Updated(next.Body), cmp.Or(err, s.endOutdatedChild(ctx, next.Body))
		} else if !errors.Is(err, ErrConflict) {
			return nil, err
		}
	}
}

// Write sets and removes attributes. With expected, there must be one, and it gives
// [ErrConflict] unless that still holds the value.
func (s *Store) Write(ctx context.Context, to record.Ref, attrs record.Attributes, expected *string) error {
	if err := attrs.Check(); err != nil {
		return err
	}
	c, most := s.Call(writeScript, to.ID.Shard()).Conversations(to.ID).Key(record.User, to.User), int64(record.MaxAttributeBytes)
	if to.User == "" {
		most = min(s.VisitorShare(ctx, c.Shard)/2, most)
		c.Key(record.Visitors, "").Reply = c.readNeed
	}
	c.forUser(to.User).Arg(Number(record.MaxAttributes), Number(most), strconv.FormatBool(expected != nil), *cmp.Or(expected, new(string)))
	for name, value := range attrs {
		c.Arg(record.AttributeField(name), value)
	}
	err := s.commitOnLive(ctx, c, to)
	if err == record.ErrAttributesTooBig && most < record.MaxAttributeBytes { //nolint:errorlint // never wrapped
		return tooBigForVisitor(most)
	}
	return err
}

var usedScript = Script(lua("used"))

// MarkUsed records that a client has shown the token of a login that was unused.
func (s *Store) MarkUsed(ctx context.Context, ref record.Ref) error {
	_, err := s.Commit(ctx, s.bareCall(usedScript, ref.ID.Shard()).Conversations(ref.ID).Key(record.User, ref.User))
	return err
}
