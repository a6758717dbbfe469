package record

import (
	"errors"
	"fmt"
)

// Package registry exports and documents the first four.
var (
	ErrNotFound    = errors.New("rollcall: not found")
	ErrTooLarge    = errors.New("rollcall: too large")
	ErrDamaged     = errors.New("rollcall: damaged record")
	ErrNewerFormat = errors.New("rollcall: record written by a newer release")

	ErrTooManyAttributes = fmt.Errorf("%w: a conversation holds at most %d attributes", ErrTooLarge, MaxAttributes)
	ErrAttributesTooBig  = fmt.Errorf("%w: a conversation's attributes hold at most %d bytes in all", ErrTooLarge, MaxAttributeBytes)
)

// EndedError is an ErrNotFound that knows why.
type EndedError struct {
	Reason Reason
	// Cause is known only to a read of the whole conversation.
	Cause Cause
}

func (e *EndedError) Error() string {
	return "rollcall: not found: the conversation has ended (" + string(e.Reason) + ")"
}

func (*EndedError) Unwrap() error { return ErrNotFound }

// Damaged returns an ErrDamaged that says what is wrong.
func Damaged(what string) error { return fmt.Errorf("%w: %s", ErrDamaged, what) }

// Unreadable reports whether err is the fault of one record, not of Redis.
func Unreadable(err error) bool {
	return errors.Is(err, ErrDamaged) || errors.Is(err, ErrNewerFormat)
}

// The limits of the format. docs/limits.md states them.
const (
	MaxName           = 4 << 10  // bytes in a user ID, a caller's key or an attribute's name
	MaxAttribute      = 2 << 20  // bytes in one stored value
	MaxAttributes     = 2000     // in one conversation
	MaxAttributeBytes = 16 << 20 // in all the values of one conversation
	MaxMemberships    = 10000    // and as many roles
	MaxIdentity       = 1 << 20  // bytes in a stored identity, and in a Subject
	MaxDevice         = 8 << 10  // bytes in a device's details
	MaxMethods        = 32       // of authentication, in one conversation
	MaxTags           = 64       // of one conversation
	MaxLabel          = 1 << 10  // bytes in a tag, a class or a method
	MaxNote           = 1 << 10  // bytes in the note of a cause
)

// Within returns an ErrTooLarge if size exceeds limit.
func Within(what string, size, limit int) error {
	if size > limit {
		return fmt.Errorf("%w: %s is %d; the limit is %d", ErrTooLarge, what, size, limit)
	}
	return nil
}
