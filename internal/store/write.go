package store

import (
	"cmp"
	"context"
	"strconv"
	"time"

	"github.com/rollcall/rollcall/internal/format"
)

type writeRequest struct {
	format.Ref
	compare  bool
	expected string
	fields   []string
}

var maxCount, maxBytes = strconv.Itoa(format.MaxAttributes), strconv.Itoa(format.MaxAttributeBytes)

func (q writeRequest) encode(s *Store) *call {
	c := s.userCall(writeScript, q.ID.Shard(), q.User, []format.ID{q.ID}, maxCount, maxBytes, strconv.FormatBool(q.compare), q.expected)
	c.Args = append(c.Args, q.fields...)
	return c
}

// Write sets and removes attributes. With expected, there must be one, and it gives
// [ErrConflict] unless that still holds the value.
func (s *Store) Write(ctx context.Context, to format.Ref, attrs format.Attributes, expected *string) error {
	fields, err := attrs.Fields()
	if err == nil {
		_, err = s.commit(ctx, writeRequest{to, expected != nil, *cmp.Or(expected, new(string)), fields}, nil)
	}
	return err
}

type rotateRequest struct {
	format.Ref
	old, next format.Digest
	grace     time.Duration
}

func (q rotateRequest) encode(s *Store) *call {
	return s.userCall(rotateScript, q.ID.Shard(), q.User, []format.ID{q.ID}, string(q.old), string(q.next), millis(q.grace))
}

// Rotate replaces the tokens that r has, unless that has been done since it was read.
func (s *Store) Rotate(ctx context.Context, r *format.Record, next format.Digest, grace time.Duration) error {
	_, err := s.commit(ctx, rotateRequest{r.Ref(), r.Token(), next, min(grace, r.Lifetime())}, nil)
	return err
}
