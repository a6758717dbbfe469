package store

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

// loginByKey returns the record even beside an error, if it was stored.
func (s *Store) loginByKey(ctx context.Context, l *Login) (*record.Record, error) {
	held, err := s.readPointer(ctx, l.Key)
	if err == nil {
		err = s.refuseRebuild(ctx, l, held)
	}
	if err != nil {
		return nil, err
	}

	r, ends, err := s.create(ctx, l, held)
	if exists, ok := errors.AsType[existsError](err); ok {
		r, err = Live(s.Read(ctx, exists.id))
		if errors.Is(err, record.ErrNotFound) && !l.endedOnPurpose(err) { // it has just expired, or Redis has lost it
			anew := *l
			anew.Reuse = false
			r, ends, err = s.create(ctx, &anew, exists.id)
		}
	}
	if err == nil {
		err = s.replace(ctx, l, l.Replaces, r, ends)
	}

	// Whatever the key points at ends before the pointer moves, so a key never has
	// two live conversations behind it once its logins have returned.
	for err == nil {
		if isOther(held, r, ends) {
			err = s.refuseRebuild(ctx, l, held)
		}
		if err == nil {
			err = s.replace(ctx, l, held, r, ends)
		}
		if err == nil {
			held, err = s.movePointer(ctx, l.Key, held, r.ID, r.Remaining()+r.Retention)
		}
		if err != nil || held == r.ID {
			break
		}
		// A rival moved it. If that has replaced r already, r came first and the key is the rival's.
		if _, err = Live(s.ReadHead(ctx, r.ID)); errors.Is(err, record.ErrNotFound) {
			return r, nil
		}
	}
	return r, err
}

// refuseRebuild keeps a login that only wants the key to have a conversation
// from undoing the end of the one that it had.
func (s *Store) refuseRebuild(ctx context.Context, l *Login, held record.ID) error {
	if !l.Reuse {
		return nil
	} else if held == "" {
		return s.refuseForgotten(ctx, l)
	}
	_, err := Live(s.ReadHead(ctx, held))
	if _, ended := errors.AsType[*record.EndedError](err); !ended && errors.Is(err, record.ErrNotFound) {
		return s.refuseForgotten(ctx, l)
	} else if errors.Is(err, record.ErrDamaged) || ended && !l.endedOnPurpose(err) {
		return nil
	}
	return err
}

// Keyed is the kind of tombstone that keeps a caller's key from being registered again.
const Keyed = "keyed"

// AllowanceName names the key that counts a user's tombstones of one kind.
func AllowanceName(user, kind string) string {
	return string(record.DigestFor("allowance", user, kind))
}

// refuseForgotten takes a key that leads nowhere for one that has ended, if
// such tombstones of the user's have had to give way.
func (s *Store) refuseForgotten(ctx context.Context, l *Login) error {
	if l.Tie != record.NoTie {
		return nil
	}
	mark, err := s.Link.Get(ctx, s.Keys.Of(l.ID.Shard(), record.Allowance, AllowanceName(l.User, Keyed)))
	if mark != "" {
		return &record.EndedError{Reason: record.Revoked}
	}
	return fromLink(err)
}

// ReleaseKey lets the pointer to a conversation go with a tombstone that was cut short.
func (s *Store) ReleaseKey(ctx context.Context, key record.Digest, id record.ID) error {
	_, err := s.movePointer(ctx, key, id, id, s.ResendWindow)
	return err
}

// endedOnPurpose counts a replacement only against an adoption, which would undo a later login.
func (l *Login) endedOnPurpose(err error) bool {
	ended, ok := errors.AsType[*record.EndedError](err)
	return ok && !ended.Reason.Expiry() && (ended.Reason != record.Replaced || l.Tie == record.Adopted)
}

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
		_, err = s.movePointer(ctx, h.Key, h.ID, h.ID, endsIn+h.Retention)
	}
	return err
}
