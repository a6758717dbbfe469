package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/format"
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
	return Actor{r.Actor().User, ID(r.Actor().ID)}, r.Class() == format.Impersonation
}

// Impersonate starts a conversation as who, for the user whose token is actor, and returns its
// token. The caller decides who may do that. The actor's own conversation stays as it is, and
// counts as used whenever this one is.
//
// It lasts an hour, or the lifetime of [WithTimeouts], up to a day. It ends sooner with the actor's
// conversation, with any change of that one's roles, with the next impersonation from there, and
// with a revocation of who. It takes no seat, starts with no attributes but those of opts, and has
// proved nothing: [WithLimit], [WithMethods] and [AuthenticatedAt] are ignored. It is stored in format 2.
//
// It gives [ErrImpersonating] if actor is itself an impersonation's token.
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
	own, err := r.byToken(ctx, actor, false)
	if _, nested := own.Actor(); nested {
		return "", nil, ErrImpersonating
	} else if own.Anonymous() {
		return "", nil, cmp.Or(err, fmt.Errorf("%w: only a user can impersonate", ErrNotFound))
	}
	draft := format.Draft{Identity: who, Class: format.Impersonation, Actor: format.Actor{Ref: own.state.Ref, Rights: own.record().Rights()}}
	token, conv, err := r.issue(ctx, store.Login{Draft: draft, ClassLimit: store.Limit{N: maxImpersonations}}, o, nil)
	if err != nil {
		return "", nil, err
	}
	if conv.state.actor, err = r.attach(ctx, actor, draft.Actor, conv.state.ID); err != nil {
		_ = r.endReadable(context.WithoutCancel(ctx), conv.state.ID, format.Logout) // if not, it opens for nobody
		return "", nil, err
	}
	r.registered(ctx, conv)
	return token, conv, nil
}

// attach names an impersonation in the actor's conversation. It opens only while it is named there.
func (c *core) attach(ctx context.Context, token Token, actor format.Actor, id format.ID) (*format.Record, error) {
	bounded, cancel := c.store.Link.Bound(ctx)
	defer cancel()
	var previous format.ID
	record, err := c.store.Edit(bounded, actor.ID, func(r *format.Record, e *store.Edit) error {
		if state := r.CheckToken(token.digest()); state != format.Current && state != format.InGrace {
			return errRetired
		}
		if r.Rights() != actor.Rights {
			return cmp.Or(r.Err(), error(&format.EndedError{Reason: format.Revoked}))
		}
		previous = r.Impersonation()
		e.SetImpersonation(id)
		return nil
	})
	if err == nil {
		_ = c.endReadable(bounded, previous, format.Replaced) // if not, it opens for nobody
	}
	return record, err
}

// actorOf returns the actor's record, or nil if r is no live impersonation. It ends one
// that its actor no longer backs.
func (c *core) actorOf(ctx context.Context, r *format.Record) (*format.Record, error) {
	actor, ended, err := c.store.ReadActor(ctx, r)
	switch {
	case ended == r.Ended():
		return actor, err
	case ended == format.Replaced: // whoever replaces it ends it, and it may yet be starting
		return nil, ErrNotFound
	}
	return nil, cmp.Or(c.endReadable(ctx, r.Ref().ID, ended), error(&format.EndedError{Reason: ended}))
}
