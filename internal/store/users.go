package store

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/format"
)

// Identity returns a user's identity, without a Subject.
func (s *Store) Identity(ctx context.Context, user string) (identity.Identity, error) {
	fields, now, err := s.readHash(ctx, s.Keys.Of(format.ShardOf(user), format.User, user))
	if err != nil {
		return identity.Identity{}, err
	}
	who, err := format.DecodeIdentity(user, fields, now)
	if format.Unreadable(err) {
		err = fmt.Errorf("%w (identity %q)", err, user)
	}
	return who, err
}

// readSeats lets no damaged header hide them.
func (s *Store) readSeats(ctx context.Context, user string) (format.Seats, error) {
	fields, now, err := s.readHash(ctx, s.Keys.Of(format.ShardOf(user), format.User, user))
	if err != nil {
		return format.Seats{}, err
	}
	seats, err := format.DecodeSeats(fields, now)
	if errors.Is(err, format.ErrDamaged) {
		err = nil
	}
	return seats, err
}

// List returns a user's live conversations, oldest first. One that is damaged
// opens for nobody, so it is logged and left out; one of a newer format is
// live elsewhere, so it is an error beside the others.
func (s *Store) List(ctx context.Context, user string) (_ []*format.Record, newer error) {
	seats, err := s.readSeats(ctx, user)
	if err != nil {
		return nil, err
	}
	records, errs := inParallel(ctx, seats.Live, s.readOneOfMany)
	for _, err := range errs {
		switch {
		case errors.Is(err, format.ErrDamaged):
			s.Logger.WarnContext(ctx, "rollcall: left a damaged conversation out of a list", "error", err)
		case errors.Is(err, format.ErrNewerFormat):
			newer = err
		case err != nil && !errors.Is(err, format.ErrNotFound):
			return nil, err
		}
	}
	records = slices.DeleteFunc(records, func(r *format.Record) bool { return r == nil })
	slices.SortStableFunc(records, func(a, b *format.Record) int { return a.Created().Compare(b.Created()) })
	return records, newer
}
