package store

import (
	"cmp"
	"context"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

// readPointer returns the conversation that a caller's key last pointed at, or "".
func (s *Store) readPointer(ctx context.Context, key record.Digest) (record.ID, error) {
	stored, err := s.Link.Get(ctx, s.Keys.Pointer(key))
	id, ok := record.ParseID(stored)
	if !ok && stored != "" {
		err = record.Damaged("the key points at a malformed conversation ID")
	}
	return id, fromLink(err)
}

// ReadKey returns the record that key points at, live or not.
func (s *Store) ReadKey(ctx context.Context, key record.Digest) (*record.Record, error) {
	id, err := s.readPointer(ctx, key)
	if id == "" {
		return nil, cmp.Or(err, record.ErrNotFound)
	}
	r, err := s.Read(ctx, id)
	if err == nil && !r.IsTombstone() && r.Key != key {
		return nil, record.Damaged("the key points at the conversation of another key")
	}
	return r, err
}

// movePointer returns what the key points at afterwards, or "".
func (s *Store) movePointer(ctx context.Context, key record.Digest, from, to record.ID, ttl time.Duration) (now record.ID, _ error) {
	c := s.bareCall(pointScript, s.Keys.Pointer(key).Shard).Key(record.Pointer, string(key))
	c.Reply = func(w *record.Words) {
		if w.More() {
			now = w.ID()
		}
	}
	_, err := s.Commit(ctx, c.Arg(string(from), string(to), Millis(max(ttl, time.Millisecond))))
	return now, err
}

// KeepPointer makes the pointer to a conversation, if it has one, last as long as its hash:
// one retention past its end, which comes after endsIn.
func (s *Store) KeepPointer(ctx context.Context, h *record.Head, endsIn time.Duration) (err error) {
	if h.Key != "" {
		_, err = s.movePointer(ctx, h.Key, h.ID, h.ID, endsIn+h.Retention())
	}
	return err
}
