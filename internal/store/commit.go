package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/rollcall/rollcall/internal/cache/recall"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

// Commit is the one way in which a conversation changes: it runs the script, waits for the
// replicas and the caches, and calls the hooks. It returns the conversations that the script
// ended, even beside an error.
func (s *Store) Commit(ctx context.Context, c *Call) ([]record.End, error) {
	began := time.Now()
	ends, err := s.runUpgrading(ctx, c)
	err = s.outlastFailover(ctx, c, began, ends, err)
	if len(c.held) > 0 {
		bounded, cancel := s.Link.Bound(ctx)
		defer cancel()
		err = cmp.Or(s.Recalls.Recall(bounded, c.held), err)
	}
	if len(ends) > 0 && ctx.Err() != nil { // the wait has used up the hooks' time
		var cancel context.CancelFunc
		ctx, cancel = s.Link.Bound(context.WithoutCancel(ctx))
		defer cancel()
	}
	for _, end := range ends {
		s.callHooks(ctx, end)
	}
	return ends, err
}

func (s *Store) run(ctx context.Context, c *Call) ([]record.End, error) {
	text, err := s.Link.Run(ctx, &c.Call)
	if err == nil {
		return c.decode(text)
	}
	if c.changes && errors.Is(err, context.Canceled) {
		s.recallAbandoned(context.WithoutCancel(ctx), c)
	}
	return nil, fromLink(err)
}

// commitOnLive is Commit for a change of one live conversation. If the user's index has lost
// that, no revocation could find it, so it ends here.
func (s *Store) commitOnLive(ctx context.Context, c *Call, ref record.Ref) error {
	if s.deeds.of(ref.ID).ended != "" {
		if _, err := Live(s.ReadHead(ctx, ref.ID)); err != nil {
			return err
		}
	}
	_, err := s.Commit(ctx, c)
	if err == errUnlisted { //nolint:errorlint // never wrapped
		return cmp.Or(s.endUnlisted(ctx, ref), err)
	}
	return err
}

// wentAhead also holds for a script that passed over records of a newer format.
func wentAhead(err error) bool { return err == nil || errors.Is(err, record.ErrNewerFormat) }

// awaitReplicas runs the script again, before a WAIT. It finds its receipt or, if
// a failover has lost that, does its work anew.
func (s *Store) awaitReplicas(ctx context.Context, c *Call) error {
	text, err := s.Link.Confirm(ctx, &c.Call, s.Replicas)
	if _, verdict := c.decode(text); err == nil && !wentAhead(verdict) {
		return fmt.Errorf("%w: a failover undid the change", link.ErrUnavailable)
	}
	return err
}

func (s *Store) callHooks(ctx context.Context, end record.End) {
	defer func() { // this may be a listener's goroutine, and the end has happened
		if p := recover(); p != nil {
			s.Logger.ErrorContext(ctx, "rollcall: Config.OnEnd panicked", "conversation", string(end.ID), "panic", p)
		}
	}()
	if o := s.Observer(); o != nil {
		o.Ended(ctx, end.Reason)
	}
	if s.OnEnd != nil {
		s.OnEnd(ctx, end)
	}
}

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
			end := record.End{Ref: record.Ref{ID: id, User: cmp.Or(c.Users[id], c.user)}, Reason: record.ParseReason(w.Next())}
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

// recallAbandoned follows a call that was cancelled, as when a client hangs up. Its script
// may run all the same, and then leaves the holders' names in its receipt. Only an
// instance with a cache looks, so that the others pay nothing.
func (s *Store) recallAbandoned(ctx context.Context, c *Call) {
	const most = 256 // at a time
	if !s.Recalls.HasMemory() {
		return
	}
	if s.abandoned.Add(1) > most {
		s.abandoned.Add(-1)
		return
	}
	go func() {
		defer s.abandoned.Add(-1)
		for pause := 10 * time.Millisecond; pause <= min(s.OpTimeout, time.Second) && link.Sleep(ctx, pause); pause *= 10 {
			if text, err := s.Link.Get(ctx, link.Key{Shard: c.Shard, Name: c.Keys[0]}); text != "" || err != nil {
				var receipt Call
				receipt.decodeNews(record.Split(text))
				_ = s.Recalls.Recall(ctx, receipt.held) // nobody is left to tell
				return
			}
		}
	}()
}

// finishRecalls follows work that passes over what other calls have ended. Those calls may still
// be waiting for the caches, so it waits too, for the conversations that it is asked about.
// err is the work's.
func (s *Store) finishRecalls(ctx context.Context, err error, shards []uint8, about func(record.Ref) bool) error {
	if err != nil && !record.Unreadable(err) {
		return err
	}
	return cmp.Or(Each(ctx, shards, func(ctx context.Context, shard uint8) error {
		list, now, err := s.ReadHash(ctx, s.Keys.Of(shard, record.Recalls, ""))
		var all []recall.Held
		for field, stored := range list {
			id, isID := record.ParseID(field)
			parts := strings.SplitN(stored, " ", 3) // the holders, in two words, and the user
			if held, ok := recall.ParseHeld(id, stored, now); ok && isID && id.Shard() == shard && about(record.Ref{ID: id, User: parts[len(parts)-1]}) {
				held.Ended = true
				all = append(all, held)
			}
		}
		if len(all) > 0 {
			return s.Recalls.Recall(ctx, all)
		} else if errors.Is(err, record.ErrDamaged) { // that must not stand in the way of an end
			return nil
		}
		return err
	}), err)
}

func (s *Store) finishRecall(ctx context.Context, id record.ID) error {
	return s.finishRecalls(ctx, nil, []uint8{id.Shard()}, func(r record.Ref) bool { return r.ID == id })
}
