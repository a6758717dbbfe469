package registry

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/store"
)

// Reauthenticate records that the conversation's user has proved again who they are (a step-up),
// and returns a new token. The old one stops working in the same step. The ID, the roles, the
// attributes and the deadlines stay, and no logout runs; who's Subject is added to the one
// that the logout will get.
//
// It heeds [AuthenticatedAt], [WithMethods], [WithAttributes] and [Repeatable], and ignores
// the options that only set up a new conversation. A repeat with the old token and the same
// methods gets a token of its own, as Repeatable describes.
//
// It gives [ErrOtherUser], [ErrImpersonating], or [ErrRotated] if old has a successor.
// If the token has changed, the new one is returned even beside an error.
func (r *ConversationRegistry) Reauthenticate(ctx context.Context, old Token, who identity.Identity, opts ...Option) (_ Token, _ *Conversation, err error) {
	defer r.begin("reauthenticate").end(ctx, &err)
	ctx, cancel := r.store.Link.Bound(ctx)
	defer cancel()
	o, ref := gather(opts), format.Ref{ID: format.ID(old.ID()), User: who.UserID}
	if ref.ID == "" {
		return "", nil, ErrNotFound
	}
	proofs, err := o.proofs(who, format.AtCreation) // for its methods
	if err != nil {
		return "", nil, err
	}
	repeat, err := newRepeat(ref, cmp.Or(o.repeat, string(old)), "", proofs)
	if err != nil {
		return "", nil, err
	}
	token, conv, err := r.change(ctx, old, who.UserID, o, func(record *format.Record, e *store.Edit) error {
		if record.Class() == format.Impersonation {
			return ErrImpersonating
		}
		all := record.Proofs()
		proofs, err := o.proofs(who, record.ReadAt().UnixMilli())
		all.Add(proofs)
		e.Repeat = repeat
		return cmp.Or(err, e.SetProofs(all), r.addSubject(record, e, who.Subject))
	})
	if errors.Is(err, errRetired) {
		if twin, joined, _, failed := r.join(ctx, repeat, who, o, func(first *format.Record) bool { return first.Ref() == ref }); twin != "" || failed != nil {
			return twin, joined, failed
		}
	}
	return token, conv, err
}

// SetIdentity gives this conversation who's roles and memberships, as when its user switches
// organisation, and returns a new token. The old one stops working in the same step. It is no
// authentication: who's Subject is ignored. Of the options, it heeds [WithAttributes], and
// [WithTags], which here replaces the tags. The conversation is then in format 2.
//
// From then on, [IdentityRegistry.Register] can take roles from the conversation, but adds none.
//
// It gives [ErrOtherUser], or [ErrRotated] if old has a successor. If the token has
// changed, the new one is returned even beside an error.
func (r *ConversationRegistry) SetIdentity(ctx context.Context, old Token, who identity.Identity, opts ...Option) (_ Token, _ *Conversation, err error) {
	defer r.begin("set_identity").end(ctx, &err)
	ctx, cancel := r.store.Link.Bound(ctx)
	defer cancel()
	o := gather(opts)
	token, conv, err := r.change(ctx, old, who.UserID, o, func(_ *format.Record, e *store.Edit) (err error) {
		if e.Durable = true; o.tags != nil {
			err = e.SetTags(distinct(o.tags))
		}
		return cmp.Or(err, e.SetOwnRoles(who))
	})
	if conv != nil {
		err = cmp.Or(err, r.store.EndOutdatedImpersonation(ctx, conv.record()))
	}
	return token, conv, err
}

// change commits an edit of a user's conversation together with a new token.
func (c *core) change(ctx context.Context, old Token, user string, o options, plan func(*format.Record, *store.Edit) error) (Token, *Conversation, error) {
	id, ok := format.TokenID(string(old))
	if !ok {
		return "", nil, ErrNotFound
	}
	attrs, err := c.encodeWithin(format.Ref{ID: id, User: user}, o.changes)
	if err != nil {
		return "", nil, err
	}
	next, actor := Token(format.NewToken(id)), (*format.Record)(nil)
	record, err := c.store.Edit(ctx, id, func(r *format.Record, e *store.Edit) error {
		conv, err := c.heldBy(ctx, r, old)
		if err != nil {
			return err
		}
		if conv.Anonymous() || conv.Identity.UserID != user {
			return ErrOtherUser
		}
		e.ReplaceTokens(old.digest(), next.digest())
		err = plan(r, e)
		actor, e.Repeat.Token = conv.state.actor, next.digest()
		return err
	})
	if record == nil {
		return "", nil, err
	}
	conv, failed := c.edited(ctx, record, actor, attrs)
	return next, conv, cmp.Or(err, failed)
}

// heldBy returns the snapshot of a live record for which token is current.
func (c *core) heldBy(ctx context.Context, r *format.Record, token Token) (*Conversation, error) {
	switch r.CheckToken(token.digest()) {
	case format.Unknown:
		return nil, ErrNotFound
	case format.Retired:
		return nil, errRetired
	case format.InGrace:
		return nil, cmp.Or(r.Err(), ErrRotated)
	case format.Current:
	}
	return c.admit(ctx, r, time.Now())
}

// edited returns the snapshot after an edit, once the attributes that came with it are written.
func (c *core) edited(ctx context.Context, record, actor *format.Record, attrs format.Attributes) (*Conversation, error) {
	conv, err := c.conversation(record)
	if err != nil {
		return nil, err
	}
	if conv.state.actor = actor; len(attrs) > 0 {
		err = conv.state.write(ctx, attrs, nil)
	}
	return conv, err
}

// encodeWithin is encode, and checks the limits of one write.
func (c *core) encodeWithin(to format.Ref, changes []Change) (format.Attributes, error) {
	attrs, err := c.encode(to, changes)
	if err == nil {
		_, err = attrs.Fields()
	}
	return attrs, err
}

func (c *core) addSubject(r *format.Record, e *store.Edit, later identity.Subject) error {
	first, err := c.openSubject(r)
	if err != nil {
		return err
	}
	return e.SetSubject(c.sealSubject(merged(first, later), r.Ref()))
}
