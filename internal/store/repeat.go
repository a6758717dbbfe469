package store

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

// Repeat is a receipt that a login leaves, and looks for, under a name that its
// client's repeats will have too.
type Repeat struct {
	Name record.Digest // empty for none
	// These are the login's: its conversation, its token and what it proved.
	ID      record.ID
	Token   record.Hash
	Methods record.Digest
	// Passed is a conversation that the login is known not to share. Any other live one
	// in the receipt gives a [RepeatedError].
	Passed record.ID
}

func (r Repeat) value() string {
	if r.Name == "" {
		return ""
	}
	return string(r.ID) + "." + r.Token.Text() + "." + string(r.Methods)
}

// RepeatedError names the live conversation of an earlier login with the same [Repeat].
type RepeatedError struct{ ID record.ID }

func (RepeatedError) Error() string { return "rollcall: the login repeats another" }

// RepeatWindow covers a double click, and a second try by someone who is impatient.
func (s *Store) RepeatWindow() time.Duration { return min(30*time.Second, s.Retention) }

// ReadRepeat gives [record.ErrNotFound] if the user has no such receipt.
func (s *Store) ReadRepeat(ctx context.Context, user string, name record.Digest) (Repeat, error) {
	stored, err := s.Link.Get(ctx, s.Keys.Of(record.ShardOf(user), record.Receipt, string(name)))
	if parts := strings.Split(stored, "."); len(parts) == 3 {
		id, isID := record.ParseID(parts[0])
		if token, isHash := record.ParseHash(parts[1]); isID && isHash {
			return Repeat{Name: name, ID: id, Token: token, Methods: record.Digest(parts[2])}, nil
		}
	}
	return Repeat{}, cmp.Or(fromLink(err), record.ErrNotFound)
}
