package store

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

// Login is a conversation to be started, and the terms on which it may.
type Login struct {
	record.Draft
	Terms
	// Cause is what the caller has added to that of the ends which the login brings about.
	Cause record.Cause

	fields []string
}

// FailedLogin is the note of a conversation that its own login has ended.
const FailedLogin = "the login failed after it was stored"

// Login stores a conversation, and ends what it evicts or replaces. With l.Reuse,
// the record may be another one than l's. ctx must have a deadline.
//
// What is the same user's happens in one script. Another user's conversation
// and the key's pointer are in other slots, so they follow: a refused login
// then leaves them as they were.
func (s *Store) Login(ctx context.Context, l *Login) (_ *record.Record, err error) {
	l.Retention = max(l.Retention, s.Retention)
	if l.fields, err = l.Fields(); err != nil {
		return nil, err
	}
	// If a step can fail after the script, an eighth of the time is kept to undo that.
	deadline, _ := ctx.Deadline()
	steps, spare := ctx, time.Until(deadline)/8
	if s.Replicas > 0 || l.Replaces != "" || l.Key != "" {
		var cancel context.CancelFunc
		steps, cancel = context.WithDeadline(ctx, deadline.Add(-spare))
		defer cancel()
	}
	login, undo := s.loginByToken, record.Logout
	if l.Key != "" {
		login, undo = s.loginByKey, record.Replaced // a logout would keep the next try from registering the key
	}
	r, err := login(steps, l)
	if err == nil {
		return r, nil
	}
	// With Reuse, a parallel call may be using it, and the next try finds it again.
	if r != nil && r.ID == l.ID && (!l.Reuse || l.endedOnPurpose(err)) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), spare)
		defer cancel()
		_, _ = s.EndRead(ctx, &r.Head, undo, record.Cause{Note: FailedLogin}) // frees its seat; if not, it expires unused
	}
	return nil, err
}

// loginByToken returns the record even beside an error, if it was stored.
func (s *Store) loginByToken(ctx context.Context, l *Login) (*record.Record, error) {
	r, ends, err := s.create(ctx, l, "")
	if err != nil {
		return r, err
	}
	return r, s.replace(ctx, l, l.Replaces, r, ends)
}

// started is the reply to a login.
type started struct {
	created int64
	// upcoming is likely to be evicted next.
	upcoming []record.ID
}

// awaitStart has a call read its reply into st.
func (s *Store) awaitStart(c *Call, st *started) {
	c.Reply = func(w *record.Words) {
		created, earliest := w.Number(), w.Number() // the first score in the due set, if that has passed
		*st, c.Pressure.Overdue = started{created, w.IDs()}, earliest > 0 && earliest < created-record.Millis(s.Retention)
	}
}

// create runs the scripts, and returns the record even beside an error, if it was
// stored. sameKey, if known, is the conversation that the login's key leads to.
func (s *Store) create(ctx context.Context, l *Login, sameKey record.ID) (_ *record.Record, ends []record.End, err error) {
	var reply started
	err = errFull
	if l.User == "" {
		reply.created, err = s.visit(ctx, l)
	} else if limit, plain := l.onlyLimit(); plain && s.hints.upcoming(l.Ref()) == nil {
		c := s.bareCall(createScript, l.ID.Shard()).Conversations(l.ID).Key(record.User, l.User).Key(record.Due, "").Key(record.Alarm, "")
		c.Arg(l.User, Number(limit), string(l.Grant.Rights), Millis(l.Timeout()), Millis(l.Timeout()+l.Retention), strconv.FormatBool(l.Unused), s.Keys.Wakeups).Arg(l.fields...)
		s.awaitStart(c, &reply)
		_, err = s.Commit(ctx, c)
	}
	if err == errFull { //nolint:errorlint // never wrapped
		ends, err = s.admit(ctx, l, sameKey, &reply)
	}
	if reply.created == 0 {
		return nil, nil, err
	}
	return l.Stored(reply.created), ends, err
}

// replace ends a conversation that may be anybody's, unless it is the login's own
// or among its ends. One that is damaged opens for nobody, and is no obstacle.
func (s *Store) replace(ctx context.Context, l *Login, id record.ID, by *record.Record, ends []record.End) error {
	if !isOther(id, by, ends) {
		return nil
	}
	if err := s.End(ctx, id, record.Replaced, l.Displacing(l.ID, l.Cause)); !errors.Is(err, record.ErrDamaged) {
		return err
	}
	return nil
}

func isOther(id record.ID, r *record.Record, ends []record.End) bool {
	return id != "" && id != r.ID && !slices.ContainsFunc(ends, func(e record.End) bool { return e.ID == id })
}
