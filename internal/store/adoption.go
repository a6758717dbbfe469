package store

import (
	"cmp"
	"context"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

// A session of another library is known by one or more names. Each is a pointer to the session's
// conversation, and outlasts that, so that an adoption finds out how the conversation ended.

var prolongScript = Script(lua("prolong"))

// SessionKey returns what stands in Redis for a name of a user's old session.
func SessionKey(user, name string) record.Digest { return record.DigestFor("session", user, name) }

// ReadNamed returns the conversation that a name leads to, live or not.
func (s *Store) ReadNamed(ctx context.Context, name record.Digest) (*record.Head, error) {
	id, err := s.readPointer(ctx, name)
	if id == "" {
		return nil, cmp.Or(err, record.ErrNotFound)
	}
	return s.ReadHead(ctx, id)
}

// Name makes a name lead to a conversation, for as long as that or its tombstone can last.
func (s *Store) Name(ctx context.Context, name record.Digest, h *record.Head) (err error) {
	ttl := h.Retention
	if h.Ended() == "" {
		ttl += h.Created().Add(h.Lifetime).Sub(h.ReadAt())
	}
	for held := record.ID(""); held != h.ID && err == nil; { // each further round follows another call's success
		held, err = s.movePointer(ctx, name, held, h.ID, max(ttl, time.Millisecond))
	}
	return err
}

// Unname removes a name, if it leads to that conversation.
func (s *Store) Unname(ctx context.Context, name record.Digest, id record.ID) error {
	_, err := s.movePointer(ctx, name, id, id, 0)
	return err
}

// Rename ties a conversation to its session's new name, whose holder can then adopt it.
func (s *Store) Rename(ctx context.Context, id record.ID, name string) error {
	ctx, cancel := s.Link.Bound(ctx)
	defer cancel()
	_, err := s.Update(ctx, id, func(_ *record.Record, e *Edit) error {
		e.Key = SessionKey(e.User, name)
		return nil
	})
	return err
}

// Prolong raises the timeouts and the retention of a user's conversation to at least those given.
func (s *Store) Prolong(ctx context.Context, ref record.Ref, idle, lifetime, retention time.Duration) error {
	c := s.Call(prolongScript, ref.ID.Shard()).Conversations(ref.ID).Index(ref.User).Key(record.Due, "")
	return s.commitOnLive(ctx, c.forUser(ref.User).Arg(Millis(idle), Millis(lifetime), Millis(retention)), ref)
}
