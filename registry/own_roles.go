package registry

import (
	"cmp"
	"context"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// SetIdentity gives this conversation who's roles and memberships, as when its user switches
// organisation, and returns a new token. It is no authentication: who's Subject is ignored. Of the
// options, it heeds [WithAttributes], and [WithTags], which here replaces the tags.
//
// Every earlier token at once loses what who does not have. The old one gains nothing, and works until a
// client has shown the new one, and for ten seconds more, as [ConversationRegistry.Rotate] describes.
//
// From then on, [IdentityRegistry.Register] can take roles from the conversation, but adds none.
//
// It gives [ErrOtherUser], or [ErrRotated] if a successor of old has been shown. If the token has
// changed, the new one is returned even beside an error.
func (r *ConversationRegistry) SetIdentity(ctx context.Context, old Token, who identity.Identity, opts ...Option) (_ Token, _ *Conversation, err error) {
	defer r.begin("set_identity").end(ctx, &err)
	o := gather(opts)
	rights, rightsErr := record.PackRights(who)
	tags, tagsErr := record.PackTags(o.tags)
	cause, causeErr := givenCause(ctx)
	if err := cmp.Or(rightsErr, tagsErr, causeErr); err != nil {
		return "", nil, err
	}
	return r.change(ctx, old, who.UserID, "", o, func(found *record.Record, e *store.Edit, change *record.Change) error {
		if !found.Grant.OwnRoles {
			e.LoginRights = cmp.Or(e.LoginRights, found.Grant.Rights)
		}
		change.Event = record.RolesEvent(found.Grant.Rights, rights, record.Cause{By: cmp.Or(cause.By, found.By()), Note: cause.Note})
		e.Stamps.Narrowed, e.Durable = found.NextStamp(found.Stamps.Narrowed), true
		if change.Grant.Rights, change.Grant.OwnRoles, change.Narrows = rights, true, true; o.tags != nil {
			change.Grant.Tags = tags
		}
		return nil
	})
}
