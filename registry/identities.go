package registry

import (
	"context"
	"iter"

	"github.com/rollcall/rollcall/identity"
)

// Register stores who, and gives its memberships and roles to the user's live
// conversations, which keep their Subjects. If the user has none, the identity
// is kept for one [Config.Lifetime]. A conversation that [ConversationRegistry.SetIdentity]
// has given roles of its own gains none, and keeps only those that who has too.
//
// A login also stores the identity, but leaves older conversations as they are.
func (r *IdentityRegistry) Register(ctx context.Context, who identity.Identity) (err error) {
	defer r.begin("identity_register").end(ctx, &err)
	cause, err := causeOf(ctx)
	if err != nil {
		return err
	} else if who.UserID == "" {
		return errNoUser
	}
	return r.store.PutIdentity(ctx, who, r.cfg.Lifetime, cause)
}

// Get returns the identity last stored for a user, without a Subject.
func (r *IdentityRegistry) Get(ctx context.Context, userID string) (_ identity.Identity, err error) {
	defer r.begin("identity_get").end(ctx, &err)
	return r.store.Identity(ctx, userID)
}

// Unregister removes a user's identity, and ends their conversations as
// [ReasonRevoked]. It returns nil if there is none.
func (r *IdentityRegistry) Unregister(ctx context.Context, userID string) (err error) {
	defer r.begin("identity_unregister").end(ctx, &err)
	_, err = r.endUser(ctx, userID, nil, true)
	return err
}

// All walks every identity, as [ConversationRegistry.All] walks conversations.
func (r *IdentityRegistry) All(ctx context.Context) iter.Seq2[identity.Identity, error] {
	return r.store.Identities(ctx)
}
