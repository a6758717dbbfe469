package store

import (
	"cmp"
	"context"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

// A session of another library is known by one or more names. Each is a pointer to the session's
// conversation, and outlasts that, so that an adoption finds out how the conversation ended.

var unnameScript, prolongScript = Script(lua("unname")), Script(lua("prolong"))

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
		held, err = s.movePointer(ctx, name, held, h.ID, ttl)
	}
	return err
}

// Unname removes a name, if it leads to that conversation.
func (s *Store) Unname(ctx context.Context, name record.Digest, id record.ID) error {
	_, err := s.Commit(ctx, s.bareCall(unnameScript, s.Keys.Pointer(name).Shard).Key(record.Pointer, string(name)).Arg(string(id)))
	return err
}

// Prolong raises the timeouts and the retention of a user's conversation to at least those given.
func (s *Store) Prolong(ctx context.Context, ref record.Ref, idle, lifetime, retention time.Duration) error {
	c := s.Call(prolongScript, ref.ID.Shard()).Conversations(ref.ID).Index(ref.User).Key(record.Due, "")
	return s.commitOnLive(ctx, c.forUser(ref.User).Arg(Millis(idle), Millis(lifetime), Millis(retention)), ref)
}

// KeepsRevocations reports whether a shard records revocations; see [Store.KeepRevocations].
func (s *Store) KeepsRevocations(ctx context.Context, shard uint8) (bool, error) {
	answers, _, err := s.readEach(ctx, "hmget", s.Keys.Of(shard, record.Revocations, ""), []string{record.HeaderField})
	return len(answers) == 1 && answers[0] == "1", err
}
