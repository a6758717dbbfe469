package registry

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/format"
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
// It has no effect on a conversation without a token or a user.
func Repeatable(secret string) Option { return func(o *options) { o.repeat = secret } }

func newRepeat(of format.Ref, secret string, token format.Digest, proofs format.Proofs) (store.Repeat, error) {
	if err := format.Within("the length of Repeatable's secret", len(secret), format.MaxName); err != nil {
		return store.Repeat{}, err
	}
	return store.Repeat{Name: format.RepeatName(of.User, secret), Repeat: format.Repeat{ID: of.ID, Token: token, Methods: proofs.Digest()}}, nil
}

var errNoRepeat = errors.New("rollcall: not a repeat")

// repeatLogin finishes a login, under token, that has found the receipt of an earlier one.
func (c *core) repeatLogin(ctx context.Context, token Token, l store.Login, o options, from *format.Record, earlier format.ID) (Token, *Conversation, error) {
	for { // each further round follows another login's success
		twin, conv, first, err := c.join(ctx, l.Repeat, l.Identity, o, func(first *format.Record) bool { return sameTerms(first, l) })
		next, carried := l, from
		if next.Repeat.Passed = earlier; first != nil {
			next.Replaces, carried = first.Ref().ID, first
			if l.Completes != "" && first.Key() != l.Key { // tied to another old session; first stands for the pending login
				next.Completes = next.Replaces
			}
		}
		if err == nil && twin == "" {
			conv, err = c.start(ctx, next, carried)
		}
		if later, ok := errors.AsType[store.RepeatedError](err); ok {
			earlier = later.ID
			continue
		}
		if err == nil && (twin != "" || first != nil) && l.Replaces != conv.state.ID { // the first may have named another
			err = c.endReadable(ctx, l.Replaces, format.Replaced)
		}
		if err != nil {
			return "", nil, err
		}
		return cmp.Or(twin, token), conv, nil
	}
}

func sameTerms(r *format.Record, l store.Login) bool {
	who := r.Identity()
	return slices.Equal(who.Roles, l.Identity.Roles) && slices.Equal(who.Memberships, l.Identity.Memberships) &&
		slices.Equal(r.Tags(), l.Tags) && r.Class() == l.Class && r.Key() == l.Key && r.HasTimeouts(l.Idle, l.Lifetime)
}

// join adds a token to the conversation of the call that this one repeats, and returns it even
// beside an error. It returns nothing if this is no repeat, and only that conversation's record
// if it does not fit.
func (c *core) join(ctx context.Context, mine store.Repeat, who identity.Identity, o options, fits func(*format.Record) bool) (
	twin Token, _ *Conversation, unfit *format.Record, _ error,
) {
	ctx, cancel := c.store.Link.Bound(ctx)
	defer cancel()
	first, err := c.store.ReadRepeat(ctx, who.UserID, mine.Name)
	if err != nil || first.Methods != mine.Methods { // a weaker proof must not share a stronger one's rights
		return "", nil, nil, unlessAbsent(err)
	}
	twin = Token(format.NewToken(first.ID))
	attrs, err := c.encodeWithin(format.Ref{ID: first.ID, User: who.UserID}, o.changes)
	if err != nil {
		return "", nil, nil, err
	}
	record, err := c.store.Edit(ctx, first.ID, func(r *format.Record, e *store.Edit) error {
		if r.Ended() != "" || r.Ref().User != who.UserID || r.Token() != first.Token {
			return errNoRepeat
		}
		if !fits(r) {
			unfit = r
			return errNoRepeat
		}
		e.AddToken(twin.digest())
		return c.addSubject(r, e, who.Subject)
	})
	if record == nil {
		return "", nil, unfit, unlessAbsent(err)
	}
	conv, failed := c.edited(ctx, record, nil, attrs)
	return twin, conv, nil, cmp.Or(err, failed)
}

func unlessAbsent(err error) error {
	if errors.Is(err, errNoRepeat) || errors.Is(err, ErrNotFound) || errors.Is(err, ErrDamaged) || errors.Is(err, ErrSealed) {
		return nil
	}
	return err
}
