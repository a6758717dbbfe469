package store

import (
	"context"
	"errors"
	"slices"

	"github.com/rollcall/rollcall/internal/format"
)

// ReadActor returns why a conversation no longer opens, or "". An impersonation and its actor's
// conversation are in different slots, so no script can end both, and every use has to ask. For
// one that opens, it also returns the actor's record.
//
// An impersonation counts as [format.Replaced] also in the moment before its start is complete.
func (s *Store) ReadActor(ctx context.Context, r *format.Record) (*format.Record, format.Reason, error) {
	if r.Class() != format.Impersonation || r.Ended() != "" {
		return nil, r.Ended(), nil
	}
	actor := r.Actor()
	if actor.ID == "" {
		return nil, format.Revoked, nil
	}
	switch own, err := s.ReadWith(ctx, actor.ID); {
	case err != nil && !errors.Is(err, format.ErrNotFound) && !errors.Is(err, format.ErrDamaged):
		return nil, "", err
	case err != nil || own.Ended() != "" || own.Rights() != actor.Rights:
		return nil, format.Revoked, nil
	case own.Impersonation() != r.Ref().ID:
		return nil, format.Replaced, nil
	default:
		return own, "", nil
	}
}

// withoutOrphans leaves out, of one shard's conversations, the impersonations that no longer open.
func (s *Store) withoutOrphans(ctx context.Context, refs []format.Ref) ([]format.Ref, error) {
	kept, err := s.sift(ctx, refs, notOfClass(format.Impersonation))
	if err != nil || len(kept) == len(refs) {
		return kept, err
	}
	for _, ref := range slices.DeleteFunc(refs, func(ref format.Ref) bool { return slices.Contains(kept, ref) }) {
		var ended format.Reason
		r, err := s.readOneOfMany(ctx, ref.ID)
		if err == nil {
			_, ended, err = s.ReadActor(ctx, r)
		}
		if err == nil && ended == "" {
			kept = append(kept, ref)
		} else if err != nil && !errors.Is(err, format.ErrNotFound) && !format.Unreadable(err) {
			return nil, err
		}
	}
	return kept, nil
}
