package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/record"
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
// that login. A user may have 16, and one more evicts the oldest.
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
	return r.issue(ctx, exemptLogin(who, record.Pending, maxPending), o)
}

// Pending reports whether the conversation is a login that still needs its second factor; see
// [ConversationRegistry.CreatePending]. A logout handler gets one that was never completed.
func (c *Conversation) Pending() bool { return c.record().Class == record.Pending }

// PeekPending returns a pending login, for the page that asks for the second factor. It can
// be written to. It gives [ErrNotFound] once that has ended, and [ErrNoMoreTries] after the last try.
// If it was completed as a [Provisional] login that nobody has used, it can still be read, and completed again.
func (r *ConversationRegistry) PeekPending(ctx context.Context, token Token) (_ *Conversation, err error) {
	defer r.begin("peek_pending").end(ctx, &err)
	pending, err := r.readPending(ctx, token)
	if err != nil {
		return nil, err
	}
	counted, err := r.triesAt(ctx, pending, token)
	if err != nil {
		return nil, err
	} else if counted != pending && !counted.Unused {
		return nil, pending.Err()
	} else if err := cmp.Or(counted.Err(), triesLeft(counted)); err != nil {
		return nil, err
	}
	return r.conversation(pending, whole(pending))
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
	pending, err := c.readPending(ctx, token)
	if err != nil {
		return "", nil, err
	} else if proof.UserID != pending.User {
		return "", nil, ErrOtherUser
	}
	l, both := &login{who: pending.Grant.Rights.Of(pending.User), from: []*record.Record{pending}}, pending.Proofs(pending.Grant)
	l.Requires, l.Absorbs = &pending.Head, true
	first, openErr := c.openSubject(&pending.Head)
	second, proofErr := o.proofs(proof, pending.ReadAt().UnixMilli())
	both.Add(second)
	l.Grant.Proofs, err = both.Pack()
	if err := cmp.Or(openErr, proofErr, err); err != nil {
		return "", nil, err
	}
	l.who.Subject = merged(first, proof.Subject)
	l.who.Subject.Methods, o.tags, o.repeat = proof.Subject.Methods, slices.Concat(pending.Grant.Tags.List(), o.tags), string(token)
	return c.issue(ctx, l, o)
}

// readPending returns the record, live or not, of a pending login's token.
func (c *core) readPending(ctx context.Context, token Token) (*record.Record, error) {
	id, ok := record.TokenID(string(token))
	if !ok {
		return nil, ErrNotFound
	}
	switch r, err := c.store.Read(ctx, id); {
	case err != nil:
		return nil, err
	case r.Check(string(token), r.ReadAt()).State == record.Unknown:
		return nil, ErrNotFound
	case r.Class != record.Pending:
		return nil, cmp.Or(r.Err(), ErrNotFound)
	default:
		return r, nil
	}
}

// triesAt returns the record that counts a pending login's tries: itself or, once it is complete, its successor.
func (c *core) triesAt(ctx context.Context, pending *record.Record, token Token) (*record.Record, error) {
	if pending.Ended() != record.Replaced {
		return pending, nil
	}
	completed, err := c.store.ReadRepeat(ctx, pending.User, repeatName(pending.User, string(token)))
	if err != nil {
		return nil, err
	}
	successor, err := c.store.Read(ctx, completed.ID)
	if err == nil && !c.awaitsRepeat(successor) {
		return nil, pending.Err()
	}
	return successor, err
}

func (c *core) countTry(ctx context.Context, token Token) (*Conversation, error) {
	ctx, cancel := c.store.Link.Bound(ctx)
	defer cancel()
	pending, err := c.readPending(ctx, token)
	if err != nil {
		return nil, err
	}
	counted, err := c.triesAt(ctx, pending, token)
	if err != nil {
		return nil, err
	}
	_, err = c.store.Update(ctx, counted.ID, func(r *record.Record, e *store.Edit) error {
		e.Tries++
		return cmp.Or(r.Err(), triesLeft(r))
	})
	if reason, _ := EndReason(err); reason == ReasonReplaced && counted == pending { // it was completed just now
		return c.countTry(ctx, token)
	} else if err != nil {
		return nil, err
	}
	return c.conversation(pending, whole(pending))
}

func triesLeft(r *record.Record) error {
	if r.Tries >= maxTries || r.Tries < 0 { // damage must give no more tries
		return ErrNoMoreTries
	}
	return nil
}
