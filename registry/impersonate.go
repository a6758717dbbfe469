package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

const (
	impersonationLifetime, longestImpersonation = time.Hour, 24 * time.Hour
	maxImpersonations                           = 100 // of one user
)

// Actor is the real user behind an impersonation.
type Actor struct {
	UserID string
	// Conversation is the actor's own.
	Conversation ID
}

// Actor returns the real user, if the conversation is an impersonation.
func (c *Conversation) Actor() (Actor, bool) {
	r := c.record()
	return Actor{r.Parent.User, ID(r.Parent.ID)}, r.Class == record.Impersonation
}

// Impersonate starts a conversation as who, for the user whose token is actor, and returns its
// token. The caller decides who may do that. The actor's own conversation stays as it is, and
// counts as used whenever this one is.
//
// It lasts an hour, or the lifetime of [WithTimeouts], up to a day, and no longer than an access
// token that began it. It ends sooner with the actor's conversation, with any change of that one's roles,
// with the next impersonation from there, and with a revocation of who.
//
// It takes no seat, starts with no attributes but those of opts, and has
// proved nothing: [WithLimit], [WithMethods] and [AuthenticatedAt] are ignored.
//
// It gives [ErrImpersonating] if actor is itself an impersonation's token, and [ErrRotated] if it is in its grace.
func (r *ConversationRegistry) Impersonate(ctx context.Context, actor Token, who identity.Identity, opts ...Option) (_ Token, _ *Conversation, err error) {
	defer r.begin("impersonate").end(ctx, &err)
	o := gather(opts)
	o.limit, o.methods, o.authenticated, who.Subject.Methods = nil, nil, nil, nil
	switch o.lifetime = cmp.Or(o.lifetime, impersonationLifetime); {
	case who.UserID == "":
		return "", nil, errNoIdentity
	case o.lifetime > longestImpersonation:
		return "", nil, fmt.Errorf("rollcall: an impersonation lasts at most %v, not %v", longestImpersonation, o.lifetime)
	case o.key != nil || o.replaces != "":
		return "", nil, errors.New("rollcall: an impersonation takes no WithKey or Replacing")
	}
	own, err := r.byToken(ctx, false, string(actor))
	if _, nested := own.Actor(); nested {
		return "", nil, ErrImpersonating
	} else if own.Anonymous() {
		return "", nil, cmp.Or(err, fmt.Errorf("%w: only a user can impersonate", ErrNotFound))
	}
	if end := own.TokenExpires(); !end.IsZero() {
		o.lifetime = min(o.lifetime, end.Sub(own.record().ReadAt()))
	}
	l := exemptLogin(who, record.Impersonation, maxImpersonations)
	l.Parent = record.Parent{Ref: own.state.Ref, Rights: own.record().RightsDigest()}
	l.Grant.OwnRoles = true // the caller chose them, so they do not grow with the user's
	l.begun = own.record().ReadAt()
	token, conv, err := r.issue(ctx, l, o)
	if err != nil {
		return "", nil, err
	}
	if conv.state.actor, err = r.attach(ctx, actor, l); err != nil {
		_ = r.endReadable(context.WithoutCancel(ctx), conv.state.ID, record.Logout, record.Cause{Note: store.FailedLogin}) // if not, it opens for nobody
		return "", nil, err
	}
	conv.state.access.EndBy(conv.state.actor.Expires())
	r.registered(ctx, conv)
	return token, conv, nil
}

// impersonation is the event for the trails of both conversations.
func (l *login) impersonation() record.Event {
	return record.Event{Kind: record.Impersonated, Target: l.Ref(), Cause: record.Cause{By: cmp.Or(l.Cause.By, l.By()), Note: l.Cause.Note}}
}

// attach names an impersonation in the actor's conversation. It opens only while it is named there.
func (c *core) attach(ctx context.Context, token Token, l *login) (*record.Head, error) {
	ctx, cancel := c.store.Link.Bound(ctx)
	defer cancel()
	var previous record.ID
	own, err := c.store.Update(ctx, l.Parent.ID, func(r *record.Record, e *store.Edit) error {
		if access := r.Check(string(token), r.ReadAt()); !access.State.Opens() {
			return errRetired
		} else if access.InGrace { // the impersonation would outlast the token's grace
			return ErrRotated
		} else if r.RightsDigest() != l.Parent.Rights {
			return cmp.Or(r.Err(), error(&record.EndedError{Reason: record.Revoked}))
		}
		previous, e.Child = r.Child, l.ID
		e.Trail = r.Trail.With(l.impersonation(), r.ReadAt())
		return nil
	})
	if err != nil {
		return nil, err
	}
	_ = c.endReadable(ctx, previous, record.Replaced, l.Displacing(l.ID, l.Cause)) // if not, it opens for nobody
	return &own.Head, nil
}

// actorOf returns the actor's conversation, or nil if h is no live impersonation. It ends one
// that its actor no longer backs.
func (c *core) actorOf(ctx context.Context, h *record.Head) (*record.Head, error) {
	actor, ended, err := c.store.ReadParent(ctx, h)
	if err != nil || ended == h.Ended() {
		return actor, err
	}
	return nil, c.store.EndOrphan(ctx, h, ended)
}
