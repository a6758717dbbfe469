package store

import (
	"cmp"
	"context"
	"time"

	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/link"
)

// readPointer returns the conversation that a caller's key last pointed at, or "".
func (s *Store) readPointer(ctx context.Context, key format.Digest) (format.ID, error) {
	stored, err := s.Link.Get(ctx, s.Keys.Pointer(key))
	id, ok := format.ParseID(stored)
	if !ok && stored != "" {
		err = format.Damaged("the key points at a malformed conversation ID")
	}
	return id, fromLink(err)
}

// ReadKey returns the record that key points at, live or not.
func (s *Store) ReadKey(ctx context.Context, key format.Digest) (*format.Record, error) {
	id, err := s.readPointer(ctx, key)
	if id == "" {
		return nil, cmp.Or(err, format.ErrNotFound)
	}
	r, err := s.Read(ctx, id)
	if err == nil && !r.Tombstone() && r.Key() != key {
		return nil, format.Damaged("the key points at the conversation of another key")
	}
	return r, err
}

type pointRequest struct {
	pointer        link.Key
	expected, next format.ID
	ttl            time.Duration
}

func (q pointRequest) encode(*Store) *call {
	args := []string{string(q.expected), string(q.next), millis(q.ttl)}
	return &call{Call: link.Call{Script: pointScript, Shard: q.pointer.Shard, Keys: []string{q.pointer.Name}, Args: args}}
}

type pointReply struct{ id format.ID }

func (r *pointReply) decode(w *format.Words) {
	if w.More() {
		r.id = w.ID()
	}
}

// movePointer returns what the key points at afterwards, or "".
func (s *Store) movePointer(ctx context.Context, key format.Digest, from, to format.ID, ttl time.Duration) (format.ID, error) {
	var rep pointReply
	_, err := s.commit(ctx, pointRequest{s.Keys.Pointer(key), from, to, max(ttl, time.Millisecond)}, &rep)
	return rep.id, err
}

// keepPointer makes the pointer to r, if it has one, last as long as its hash:
// one retention past its end, which comes after endsIn.
func (s *Store) keepPointer(ctx context.Context, r *format.Record, endsIn time.Duration) (err error) {
	if r.Key() != "" {
		_, err = s.movePointer(ctx, r.Key(), r.Ref().ID, r.Ref().ID, endsIn+r.Retention())
	}
	return err
}
