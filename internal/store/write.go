package store

import (
	"cmp"
	"context"
	"strconv"

	"github.com/rollcall/rollcall/internal/record"
)

var maxCount, maxBytes = Number(record.MaxAttributes), Number(record.MaxAttributeBytes)

// Write sets and removes attributes. With expected, there must be one, and it gives
// [ErrConflict] unless that still holds the value.
func (s *Store) Write(ctx context.Context, to record.Ref, attrs record.Attributes, expected *string) error {
	if err := attrs.Check(); err != nil {
		return err
	}
	c := s.Call(writeScript, to.ID.Shard()).Conversations(to.ID).Key(record.User, to.User)
	c.forUser(to.User).Arg(maxCount, maxBytes, strconv.FormatBool(expected != nil), *cmp.Or(expected, new(string)))
	c.Args = attrs.AppendTo(c.Args)
	return s.commitOnLive(ctx, c, to)
}
