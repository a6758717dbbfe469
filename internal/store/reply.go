package store

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/rollcall/rollcall/internal/cache/recall"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

var (
	// ErrLimit is registry.ErrLimit.
	ErrLimit = errors.New("rollcall: the user has as many conversations as are allowed")
	// ErrConflict says that what a call had read has changed, so it should start again.
	ErrConflict = errors.New("rollcall: another write came between")

	errFull     = errors.New("rollcall: the user is at the limit")
	errOld      = fmt.Errorf("%w: an instance of an earlier release keeps changing the record", link.ErrUnavailable)
	errUnlisted = &record.EndedError{Reason: record.Evicted}
)

// refusals are the verdicts of scripts that no words follow.
var refusals = map[string]error{
	"gone":      record.ErrNotFound,
	"unlisted":  errUnlisted,
	"full":      errFull,
	"limit":     ErrLimit,
	"unordered": errUnordered,
	"conflict":  ErrConflict,
	"too-many":  record.ErrTooManyAttributes,
	"too-big":   record.ErrAttributesTooBig,
	"old":       errOld,
	"newer":     record.ErrNewerFormat,
	"damaged":   record.Damaged("a conversation or its user's identity hash has no valid header"),
}

// needError asks for a login again, with the keys of these conversations.
type needError struct {
	ids      []record.ID
	progress bool // it has done a part of the work
}

func (needError) Error() string { return "rollcall: a script needs more keys" }

// existsError names the live conversation that a caller's key already has.
type existsError struct{ id record.ID }

func (existsError) Error() string { return "rollcall: the key has a conversation" }

// fromLink names a key of the wrong type for what it is.
func fromLink(err error) error {
	if errors.Is(err, link.ErrWrongType) {
		return record.Damaged(err.Error())
	}
	return err
}

// decodeNews reads the words before a reply's verdict. It adds to c.held.
func (c *Call) decodeNews(w *record.Words) (ends []record.End, verdict string) {
	for {
		switch word := w.Next(); word {
		case "ended":
			id := w.ID()
			end := record.End{Ref: record.Ref{ID: id, User: cmp.Or(c.Users[id], c.user)}, Reason: record.ParseReason(w.Next()), Cause: c.cause}
			end.Describe(w.Next())
			ends = append(ends, end)
		case "held":
			id := w.ID()
			// Damaged names are no holder's, and must not stand in the way of a change.
			holders, ok := recall.ParseHolders(w.Next())
			if held := (recall.Held{ID: id, Holders: holders, Left: record.Duration(w.Number()), Ended: w.Number() == 1}); ok && id != "" {
				c.held = append(c.held, held)
			}
		default:
			return ends, word
		}
	}
}

// decode reads a reply. Any verdict but "ok" is an error, and so is a word that
// is missing, malformed or left over.
func (c *Call) decode(text string) (_ []record.End, err error) {
	w := record.Split(text)
	ends, verdict := c.decodeNews(w)
	switch verdict {
	case "ok":
		if c.Reply != nil {
			c.Reply(w)
		}
	case "over":
		err = &record.EndedError{Reason: record.ParseReason(w.Next())}
	case "exists":
		err = existsError{w.ID()}
	case "repeated":
		err = RepeatedError{w.ID()}
	case "need":
		err = needError{ids: append([]record.ID{w.ID()}, w.IDs()...)}
	case "again":
		err = needError{ids: w.IDs(), progress: true}
	default:
		err = refusals[verdict]
		w.Expect(err != nil)
	}
	if !w.Whole() {
		return nil, record.Damaged(fmt.Sprintf("a script answered %.40q", text))
	}
	return ends, err
}
