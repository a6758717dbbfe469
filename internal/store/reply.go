package store

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/link"
)

// Package registry exports and documents the first two.
var (
	ErrLimit    = errors.New("rollcall: the user has as many conversations as are allowed")
	ErrRotated  = errors.New("rollcall: the token has already been rotated")
	ErrConflict = errors.New("rollcall: another write came between")

	// ErrOverLimit says that a login has spent its time on ending conversations far
	// beyond the limit, and should be tried again.
	ErrOverLimit = errors.New("rollcall: the user is still over the limit")

	errCrowded  = errors.New("rollcall: the user has too many seats for a script to read")
	errUnlisted = &format.EndedError{Reason: format.Evicted}
)

// refusals are the verdicts of scripts that no words follow.
var refusals = map[string]error{
	"gone":            format.ErrNotFound,
	"unlisted":        errUnlisted,
	"crowded":         errCrowded,
	"limit":           ErrLimit,
	"rotated":         ErrRotated,
	"conflict":        ErrConflict,
	"too-many":        format.ErrTooManyAttributes,
	"too-big":         format.ErrAttributesTooBig,
	"too-many-groups": ErrTooManyGroups,
	"damaged":         format.Damaged("a conversation or its user's identity hash has no valid header"),
}

// needError asks for the call again, with the keys of these conversations.
type needError struct {
	ids      []format.ID
	progress bool // it has done a part of the work
}

func (needError) Error() string { return "rollcall: a script needs more keys" }

// existsError names the live conversation that a caller's key already has.
type existsError struct{ id format.ID }

func (existsError) Error() string { return "rollcall: the key has a conversation" }

// fromLink names a key of the wrong type for what it is.
func fromLink(err error) error {
	if errors.Is(err, link.ErrWrongType) {
		return format.Damaged(err.Error())
	}
	return err
}

// decodeNews reads the words before a reply's verdict. It adds to c.held.
func (c *call) decodeNews(w *format.Words) (ends []format.End, verdict string) {
	for {
		switch word := w.Next(); {
		case word == "ended":
			id := w.ID()
			ends = append(ends, format.End{Ref: format.Ref{ID: id, User: cmp.Or(c.users[id], c.user)}, Reason: format.ParseReason(w.Next())})
		case word == "was" && ends != nil:
			ends[len(ends)-1].Describe(w.Next())
		case word == "held":
			id := w.ID()
			// Damaged names are no holder's, and must not stand in the way of a change.
			holders, ok := format.ParseHolders(w.Next())
			if held := (format.Held{ID: id, Holders: holders, Left: format.Duration(w.Number()), Ended: w.Number() == 1}); ok && id != "" {
				c.held = append(c.held, held)
			}
		default:
			return ends, word
		}
	}
}

// decode reads a reply. Any verdict but "ok" is an error, and so is a word that
// is missing, malformed or left over.
func (c *call) decode(text string, rep reply) (_ []format.End, err error) {
	w := format.Split(text)
	ends, verdict := c.decodeNews(w)
	switch verdict {
	case "ok":
		if rep != nil {
			rep.decode(w)
		}
	case "newer":
		if err = format.ErrNewerFormat; rep != nil && w.More() { // it went ahead with the others
			rep.decode(w)
		}
	case "over":
		err = &format.EndedError{Reason: format.ParseReason(w.Next())}
	case "exists":
		err = existsError{w.ID()}
	case "repeated":
		err = RepeatedError{w.ID()}
	case "need":
		err = needError{ids: append([]format.ID{w.ID()}, w.IDs()...)}
	case "again":
		err = needError{ids: w.IDs(), progress: true}
	default:
		err = refusals[verdict]
		w.Expect(err != nil)
	}
	if !w.Whole() {
		return nil, format.Damaged(fmt.Sprintf("a script answered %.40q", text))
	}
	return ends, err
}
