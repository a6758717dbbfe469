package registry

import (
	"cmp"
	"context"
	"errors"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Repeatable makes a login safe against a double click or a lost response. secret is
// something that the client will send again and that nobody else has, such as a random
// value in the form.
//
// If the same user logs in with the same secret and methods within 30 seconds, and the
// first login's token has not been changed since, no second conversation starts. The repeat
// gets a token of its own for the first one, and both tokens work. If it asks for other
// roles, tags or timeouts, it replaces the first instead, and gets its attributes.
//
// With [ConversationRegistry.Reauthenticate], a repeat within 30 seconds gets a token that
// works for as long as the first one's does, whichever of them a client shows.
//
// It has no effect on a conversation without a token or a user.
func Repeatable(secret string) Option { return func(o *options) { o.repeat = secret } }

func checkSecret(secret string) error {
	return record.Within("the length of Repeatable's secret", len(secret), record.MaxName)
}

func repeatName(user, secret string) record.Digest { return record.DigestFor("repeat", user, secret) }

func (l *login) setRepeat(secret string, proofs record.Proofs) error {
	if secret == "" || l.token == (record.Hash{}) || l.User == "" || l.Class.Exempt() {
		return nil
	}
	l.Once = store.Repeat{Name: repeatName(l.User, secret), ID: l.ID, Token: l.token, Methods: proofs.Digest()}
	return checkSecret(secret)
}

var errNoRepeat = errors.New("rollcall: not a repeat")

// repeatLogin finishes a login, under token, that has found the receipt of an earlier one.
func (c *core) repeatLogin(ctx context.Context, token Token, l *login, o options, earlier record.ID) (Token, *Conversation, error) {
	for { // each further round follows another login's success
		twin, conv, first, err := c.join(ctx, l, o)
		if err == nil && twin == "" {
			conv, err = c.startAfter(ctx, *l, earlier, first)
		}
		if later, ok := errors.AsType[store.RepeatedError](err); ok {
			earlier = later.ID
			continue
		}
		if err == nil && (twin != "" || first != nil) && l.Replaces != conv.state.ID { // the first may have named another
			err = c.replaceAfter(ctx, l, conv)
		}
		if err != nil {
			return "", nil, err
		}
		return cmp.Or(twin, token), conv, nil
	}
}

// replaceAfter ends what a repeat replaces. If that is a visitor's, its attributes are carried over.
func (c *core) replaceAfter(ctx context.Context, l *login, by *Conversation) error {
	if l.Replaces != "" {
		if visitor, err := c.byID(ctx, l.Replaces, record.Access{}, false); err == nil && visitor.Anonymous() {
			return c.merge(ctx, by, visitor, false)
		}
	}
	return c.endReadable(ctx, l.Replaces, record.Replaced, l.Displacing(by.state.ID, l.Cause))
}

// startAfter starts a login that cannot share an earlier one's conversation. If it repeats that on
// other terms, first is that conversation, and is replaced.
func (c *core) startAfter(ctx context.Context, l login, earlier record.ID, first *record.Record) (*Conversation, error) {
	if l.Once.Passed = earlier; first != nil {
		l.Replaces, l.from = first.ID, []*record.Record{first}
		if l.Requires != nil && (first.Key != l.Key || first.Unused) { // first stands for the pending login
			if l.Requires, l.Absorbs = &first.Head, false; first.Grant.Rights != l.Grant.Rights {
				return nil, store.ErrConflict
			}
		}
	}
	return c.start(ctx, &l)
}

func (l *login) hasTermsOf(r *record.Record) bool {
	// A completion has the rights of its pending login, which no longer follow the user's.
	return (l.Absorbs || r.Grant.Rights == l.Grant.Rights) && r.Grant.Tags == l.Grant.Tags && r.Class == l.Class && r.Key == l.Key &&
		record.Millis(r.IdleTimeout) == record.Millis(l.Idle) && record.Millis(r.Lifetime) == record.Millis(l.Lifetime)
}

// join adds a token to the conversation of the login that l repeats, and returns it even
// beside an error. It returns nothing if l is no repeat, and only that conversation's record
// if l has other terms.
func (c *core) join(ctx context.Context, l *login, o options) (_ Token, _ *Conversation, unfit *record.Record, _ error) {
	ctx, cancel := c.store.Link.Bound(ctx)
	defer cancel()
	first, err := c.store.ReadRepeat(ctx, l.User, l.Once.Name)
	sameProof := first.Methods == l.Once.Methods // a weaker proof must not share a stronger one's rights
	if err != nil || !sameProof && !l.Absorbs {
		return "", nil, nil, unlessAbsent(err)
	}
	attrs, err := c.encodeWithin(record.Ref{ID: first.ID, User: l.User}, o.changes)
	if err != nil {
		return "", nil, nil, err
	}
	twin := successor{token: Token(record.NewToken(first.ID))}
	twin.record, err = c.store.Update(ctx, first.ID, func(r *record.Record, e *store.Edit) error {
		if r.Ended() != "" || r.User != l.User || r.CheckHash(first.Token, r.ReadAt()).State != record.Current || !c.awaitsRepeat(r) || !sameProof && !r.Unused {
			return errNoRepeat
		} else if !sameProof || !l.hasTermsOf(r) {
			unfit = r
			return errNoRepeat
		}
		e.Add(twin.token.hash())
		return c.addSubject(r, e, l.who.Subject)
	})
	if twin.record == nil {
		return "", nil, unfit, unlessAbsent(err)
	}
	token, conv, err := c.handOver(ctx, twin, attrs, err)
	return token, conv, nil, err
}

// awaitsRepeat reports whether a login is new, or its response seems to be lost.
func (c *core) awaitsRepeat(r *record.Record) bool {
	return r.Unused || r.ReadAt().Sub(r.Created()) <= c.store.RepeatWindow()
}

func unlessAbsent(err error) error {
	if errors.Is(err, errNoRepeat) || errors.Is(err, ErrNotFound) || errors.Is(err, ErrDamaged) || errors.Is(err, ErrSealed) {
		return nil
	}
	return err
}
