package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/store"
)

const (
	pendingLifetime, longestPending = 5 * time.Minute, time.Hour
	maxTries                        = 5
	completionTries                 = 8
	maxPending                      = 16 // of one user
)

// CreatePending starts a login that still needs a second factor, and returns its token, which
// only PeekPending and TryPending accept. It holds no seat, is in no list, and ends with
// any revocation of the user. Unless it is completed, it has a logout like any conversation.
//
// It lasts five minutes, or the lifetime of [WithTimeouts], up to an hour. Its attributes, tags
// and methods pass to the login that completes it. [WithLimit], [WithKey] and [Replacing] are for
// that login. A user may have 16, and one more evicts the oldest. It is stored in format 2.
func (r *ConversationRegistry) CreatePending(ctx context.Context, who identity.Identity, opts ...Option) (_ Token, _ *Conversation, err error) {
	defer r.begin("create_pending").end(ctx, &err)
	o := gather(opts)
	o.lifetime = cmp.Or(o.lifetime, pendingLifetime)
	switch o.idle = o.lifetime; {
	case who.UserID == "":
		return "", nil, errNoIdentity
	case o.lifetime > longestPending:
		return "", nil, fmt.Errorf("rollcall: a pending login lasts at most %v, not %v; give the login's own timeouts when it is completed", longestPending, o.lifetime)
	case o.limit != nil || o.key != nil || o.replaces != "":
		return "", nil, errors.New("rollcall: a pending login takes no WithLimit, WithKey or Replacing; give those when it is completed")
	}
	return r.issue(ctx, store.Login{Draft: format.Draft{Identity: who, Class: format.Pending}, ClassLimit: store.Limit{N: maxPending}}, o, nil)
}

// Pending reports whether the conversation is a login that still needs its second factor; see
// [ConversationRegistry.CreatePending]. A logout handler gets one that was never completed.
func (c *Conversation) Pending() bool { return c.record().Class() == format.Pending }

// PeekPending returns a pending login, for the page that asks for the second factor. It can
// be written to. It gives [ErrNotFound] once that has ended, and [ErrNoMoreTries] after the last try.
func (r *ConversationRegistry) PeekPending(ctx context.Context, token Token) (_ *Conversation, err error) {
	defer r.begin("peek_pending").end(ctx, &err)
	record, err := r.readPending(ctx, token)
	if err == nil {
		err = cmp.Or(record.Err(), triesLeft(record))
	}
	if err != nil {
		return nil, err
	}
	return r.conversation(record)
}

// Try is one try at a pending login's second factor.
type Try struct {
	// Pending is the pending login.
	Pending *Conversation

	token *Token // in an unexported field, fmt would print a Token's secret
}

// TryPending uses up one of a pending login's five tries, which all instances count together.
// Check the second factor only afterwards, and call [Try.Complete] if it is right. It gives
// [ErrNotFound] if the pending login has ended, and [ErrNoMoreTries] after the last try.
func (r *ConversationRegistry) TryPending(ctx context.Context, token Token) (_ *Try, err error) {
	defer r.begin("try_pending").end(ctx, &err)
	pending, err := r.countTry(ctx, token)
	if err != nil {
		return nil, err
	}
	return &Try{pending, &token}, nil
}

// Complete turns the pending login into a conversation, as does Create with opts, unless it has
// ended meanwhile.
//
// proof is the identity that the second factor proves: what a login chain returned, or just
// t.Pending.Identity. Its methods and Subject count; the roles are the pending login's. Name the
// factor's method there or with [WithMethods].
//
// A login is completed once. A repeat within moments gets a Try as well, and then shares the
// conversation, as [Repeatable] describes.
func (t *Try) Complete(ctx context.Context, proof identity.Identity, opts ...Option) (_ Token, _ *Conversation, err error) {
	s, err := t.Pending.snapshot()
	if err != nil {
		return "", nil, err
	}
	defer s.begin("complete_pending").end(ctx, &err)
	if t.token == nil {
		return "", nil, errors.New("rollcall: the Try did not come from TryPending")
	}
	for range completionTries {
		if token, conv, err := s.completePending(ctx, *t.token, proof, gather(opts)); !errors.Is(err, store.ErrConflict) {
			return token, conv, err
		}
	}
	return "", nil, fmt.Errorf("rollcall: contention: the user's roles changed during the login, %d times in a row", completionTries)
}

func (c *core) completePending(ctx context.Context, token Token, proof identity.Identity, o options) (Token, *Conversation, error) {
	record, err := c.readPending(ctx, token)
	if err != nil {
		return "", nil, err
	}
	if proof.UserID != record.Ref().User {
		return "", nil, ErrOtherUser
	}
	first, openErr := c.openSubject(record)
	second, err := o.proofs(proof, record.ReadAt().UnixMilli())
	if err := cmp.Or(openErr, err); err != nil {
		return "", nil, err
	}
	l := store.Login{Draft: format.Draft{Identity: record.Identity(), Proofs: record.Proofs()}, Completes: record.Ref().ID}
	l.Proofs.Add(second)
	l.Identity.Subject = merged(first, proof.Subject)
	l.Identity.Subject.Methods, o.tags, o.repeat = proof.Subject.Methods, slices.Concat(record.Tags(), o.tags), string(token)
	return c.issue(ctx, l, o, record)
}

// readPending returns the record, live or not, of a pending login's token.
func (c *core) readPending(ctx context.Context, token Token) (*format.Record, error) {
	record, _, err := c.authenticate(ctx, token)
	if err == nil && record.Class() != format.Pending {
		return nil, cmp.Or(record.Err(), ErrNotFound)
	}
	return record, err
}

// countTry counts against the pending login or, once that is complete, against its successor.
func (c *core) countTry(ctx context.Context, token Token) (*Conversation, error) {
	ctx, cancel := c.store.Link.Bound(ctx)
	defer cancel()
	record, err := c.readPending(ctx, token)
	if err != nil {
		return nil, err
	}
	count := func(r *format.Record, e *store.Edit) error {
		e.CountTry()
		return cmp.Or(r.Err(), triesLeft(r))
	}
	_, err = c.store.Edit(ctx, record.Ref().ID, count)
	if reason, _ := EndReason(err); reason == ReasonReplaced {
		var successor format.Repeat
		if successor, err = c.store.ReadRepeat(ctx, record.Ref().User, format.RepeatName(record.Ref().User, string(token))); err == nil {
			_, err = c.store.Edit(ctx, successor.ID, count)
		}
	}
	if err != nil {
		return nil, err
	}
	return c.conversation(record)
}

func triesLeft(r *format.Record) error {
	if r.Tries() >= maxTries {
		return ErrNoMoreTries
	}
	return nil
}
