package store

import (
	"context"
	"errors"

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
		err = s.replace(ctx, l.Replaces, r, ends)
	}

	// Whatever the key points at ends before the pointer moves, so a key never has
	// two live conversations behind it once its logins have returned.
	for err == nil {
		if isOther(held, r, ends) {
			err = s.refuseRebuild(ctx, l, held)
		}
		if err == nil {
			err = s.replace(ctx, held, r, ends)
		}
		if err == nil {
			held, err = s.movePointer(ctx, l.Key, held, r.ID, r.Remaining()+r.Retention())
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
	if !l.Reuse || held == "" {
		return nil
	}
	_, err := Live(s.ReadHead(ctx, held))
	if errors.Is(err, record.ErrDamaged) || errors.Is(err, record.ErrNotFound) && !l.endedOnPurpose(err) {
		return nil
	}
	return err
}

// endedOnPurpose counts a replacement only against an adoption, which would undo a later login.
func (l *Login) endedOnPurpose(err error) bool {
	ended, ok := errors.AsType[*record.EndedError](err)
	return ok && !ended.Reason.Expiry() && (ended.Reason != record.Replaced || l.Tie == record.Adopted)
}
