package registry

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Reauthenticate records that the conversation's user has proved again who they are (a step-up),
// and returns a new token. The ID, the roles, the attributes and the deadlines stay, and no logout
// runs; who's Subject is added to the one that the logout will get.
//
// Only the new token has the new proof. The old one works without it until a client has shown
// the new one, and for ten seconds more, as [ConversationRegistry.Rotate] describes.
//
// It heeds [AuthenticatedAt], [WithMethods], [WithAttributes] and [Repeatable], and ignores
// the options that only set up a new conversation.
//
// It gives [ErrOtherUser], [ErrImpersonating], or [ErrRotated] if a successor of old has been shown.
// If the token has changed, the new one is returned even beside an error.
func (r *ConversationRegistry) Reauthenticate(ctx context.Context, old Token, who identity.Identity, opts ...Option) (_ Token, _ *Conversation, err error) {
	defer r.begin("reauthenticate").end(ctx, &err)
	o := gather(opts)
	methods, err := o.proofs(who, record.AtCreation)
	if err := cmp.Or(err, checkSecret(o.repeat)); err != nil {
		return "", nil, err
	}
	var repeat record.Digest
	if o.repeat != "" { // a weaker proof must not share a stronger one's token
		repeat = record.DigestFor("step-up", who.UserID, string(methods.Digest())+o.repeat)[:16]
	}
	return r.change(ctx, old, who.UserID, string(repeat), o, func(found *record.Record, e *store.Edit, g *record.Grant) (err error) {
		if found.Class == record.Impersonation {
			return ErrImpersonating
		}
		all := found.Proofs(*g)
		proofs, _ := o.proofs(who, found.ReadAt().UnixMilli()) // the options were checked above
		all.Add(proofs)
		g.Proofs, err = all.Pack()
		return cmp.Or(err, r.addSubject(found, e, who.Subject))
	})
}

func (c *core) addSubject(r *record.Record, e *store.Edit, later identity.Subject) error {
	first, err := c.openSubject(&r.Head)
	e.Subject = c.sealSubject(merged(first, later), r.Ref())
	return err
}

// merged returns a Subject that has all that either has, so that both reach the logout.
func merged(first, later identity.Subject) identity.Subject {
	s := identity.Subject{Principals: slices.Clip(first.Principals), SingleLogin: first.SingleLogin || later.SingleLogin, Superseded: slices.Clip(first.Superseded)}
	has := make(map[identity.Principal]bool, len(first.Principals))
	for _, p := range first.Principals {
		has[p] = true
	}
	for _, p := range later.Principals {
		if !has[p] {
			s.Principals, has[p] = append(s.Principals, p), true
		}
	}
	s.Data = map[string]string{}
	maps.Copy(s.Data, first.Data)
	maps.Copy(s.Data, later.Data)
	for key, value := range first.Data {
		if s.Data[key] != value {
			s.Superseded = append(s.Superseded, first.Data)
			break
		}
	}
	return s
}
