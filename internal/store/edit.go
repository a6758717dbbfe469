package store

import (
	"cmp"
	"context"
	"errors"
	"strconv"

	"github.com/rollcall/rollcall/internal/format"
)

// Edit is edit.lua's request.
type Edit struct {
	*format.Edit
	// Repeat, if it has a name, is stored too.
	Repeat Repeat
	// Durable makes the edit wait for the replicas.
	Durable bool

	ref format.Ref
}

func (q *Edit) encode(s *Store) *call {
	c := s.userCall(editScript, q.ref.ID.Shard(), q.ref.User, []format.ID{q.ref.ID},
		strconv.FormatBool(q.Extends), strconv.FormatBool(q.Relabels), q.Labels, q.Repeat.value(), millis(s.repeatWindow()))
	s.addKey(c, format.TagIndex, "")
	if q.Repeat.Name != "" {
		s.addKey(c, format.Receipt, q.Repeat.Name)
	}
	c.Args, c.durable = append(c.Args, q.Fields()...), q.Durable
	return c
}

type editReply struct{ stored bool }

func (r *editReply) decode(*format.Words) { r.stored = true }

// Edit reads a conversation, live or not, has plan fill in an edit, and commits that.
// If another edit came between, it starts again. It returns the result, even beside an
// error if that was stored. ctx must have a deadline.
func (s *Store) Edit(ctx context.Context, id format.ID, plan func(*format.Record, *Edit) error) (*format.Record, error) {
	for {
		r, err := s.Read(ctx, id)
		if err != nil {
			return nil, err
		}
		req, rep := Edit{Edit: r.Edit(), ref: r.Ref()}, editReply{}
		if err := cmp.Or(plan(r, &req), r.Err()); err != nil {
			return nil, err
		}
		if _, err = s.commit(ctx, &req, &rep); rep.stored {
			result, decodeErr := req.Result()
			return result, cmp.Or(decodeErr, err)
		} else if !errors.Is(err, ErrConflict) {
			return nil, err
		}
	}
}
