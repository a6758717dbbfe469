package store

import (
	"context"
	"time"

	"github.com/rollcall/rollcall/internal/format"
)

// Repeat is a receipt that a login leaves, and looks for, under a name that its
// client's repeats will have too.
type Repeat struct {
	Name string // empty for none
	format.Repeat
	// Passed is a conversation that the login is known not to share. Any other live one
	// in the receipt gives a [RepeatedError].
	Passed format.ID
}

func (r Repeat) value() string {
	if r.Name == "" {
		return ""
	}
	return r.String()
}

// RepeatedError names the live conversation of an earlier login with the same [Repeat].
type RepeatedError struct{ ID format.ID }

func (RepeatedError) Error() string { return "rollcall: the login repeats another" }

// repeatWindow covers a double click, and a second try by someone who is impatient.
func (s *Store) repeatWindow() time.Duration { return min(30*time.Second, s.Retention) }

// ReadRepeat gives [format.ErrNotFound] if the user has no such receipt.
func (s *Store) ReadRepeat(ctx context.Context, user, name string) (format.Repeat, error) {
	stored, err := s.Link.Get(ctx, s.Keys.Of(format.ShardOf(user), format.Receipt, name))
	r, ok := format.ParseRepeat(stored)
	if err == nil && !ok {
		err = format.ErrNotFound
	}
	return r, fromLink(err)
}
