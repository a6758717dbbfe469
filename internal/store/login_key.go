package store

import (
	"context"
	"errors"

	"github.com/rollcall/rollcall/internal/format"
)

// loginByKey returns the record even beside an error, if it was stored.
func (s *Store) loginByKey(ctx context.Context, req Login) (*format.Record, error) {
	held, err := s.readPointer(ctx, req.Key)
	if err == nil {
		err = s.refuseRebuild(ctx, req, held)
	}
	if err != nil {
		return nil, err
	}

	r, ends, err := s.create(ctx, req, held)
	if exists, ok := errors.AsType[existsError](err); ok {
		r, err = s.ReadLive(ctx, exists.id)
		if errors.Is(err, format.ErrNotFound) && !req.endedOnPurpose(err) { // it has just expired, or Redis has lost it
			anew := req
			anew.Reuse = false
			r, ends, err = s.create(ctx, anew, exists.id)
		}
	}
	if err == nil {
		err = s.replace(ctx, req.Replaces, r, ends)
	}

	// Whatever the key points at ends before the pointer moves, so a key never has
	// two live conversations behind it once its logins have returned.
	for err == nil {
		if isOther(held, r, ends) {
			err = s.refuseRebuild(ctx, req, held)
		}
		if err == nil {
			err = s.replace(ctx, held, r, ends)
		}
		if err == nil {
			held, err = s.movePointer(ctx, req.Key, held, r.Ref().ID, r.Remaining()+r.Retention())
		}
		if err != nil || held == r.Ref().ID {
			break
		}
		// A rival moved it. If that has replaced r already, r came first and the key is the rival's.
		if _, err = s.readLiveWith(ctx, r.Ref().ID); errors.Is(err, format.ErrNotFound) {
			return r, nil
		}
	}
	return r, err
}

// refuseRebuild keeps a login that only wants the key to have a conversation
// from undoing the end of the one that it had.
func (s *Store) refuseRebuild(ctx context.Context, l Login, held format.ID) error {
	if !l.Reuse || held == "" {
		return nil
	}
	_, err := s.readLiveWith(ctx, held)
	if errors.Is(err, format.ErrDamaged) || errors.Is(err, format.ErrNotFound) && !l.endedOnPurpose(err) {
		return nil
	}
	return err
}

// endedOnPurpose counts a replacement only against an adoption, which would undo a later login.
func (q Login) endedOnPurpose(err error) bool {
	ended, ok := errors.AsType[*format.EndedError](err)
	return ok && !ended.Reason.Expiry() && (ended.Reason != format.Replaced || q.Tie == format.Adopted)
}
