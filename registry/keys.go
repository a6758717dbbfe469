package registry

import (
	"context"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/record"
)

// Register is [ConversationRegistry.Create] for a conversation that is reached
// by a key of the caller's choice, such as a user name, a ticket or a
// container's session id, and has no token. A conversation that the key pointed
// at ends as [ReasonReplaced].
func (r *ConversationRegistry) Register(ctx context.Context, key string, who identity.Identity, opts ...Option) (_ *Conversation, err error) {
	defer r.begin("register").end(ctx, &err)
	return r.register(ctx, key, who, false, opts)
}

// LookupOrRegister is Register, except that it returns the key's conversation
// if that is live and the same user's. Calls that race get the same one.
//
// It does not undo an end: for one Retention after the key's conversation was
// logged out, revoked or evicted, it gives [ErrNotFound] with that [EndReason].
// Register starts again on purpose. Once a user has thousands of such ends, they are no
// longer kept one by one, and it refuses all of that user's keys that it does not know.
func (r *ConversationRegistry) LookupOrRegister(ctx context.Context, key string, who identity.Identity, opts ...Option) (_ *Conversation, err error) {
	defer r.begin("lookup_or_register").end(ctx, &err)
	return r.register(ctx, key, who, true, opts)
}

func (c *core) register(ctx context.Context, key string, who identity.Identity, reuse bool, opts []Option) (_ *Conversation, err error) {
	if who.UserID == "" {
		return nil, errNoIdentity
	}
	l := &login{who: who}
	if l.Key, err = keyDigest(key); err != nil {
		return nil, err
	}
	l.ID, l.Reuse = record.NewID(who.UserID), reuse
	if err := c.complete(ctx, l, gather(opts)); err != nil {
		return nil, err
	}
	return c.start(ctx, l)
}

// Lookup returns the conversation of a caller's key, and renews its idle deadline.
func (r *ConversationRegistry) Lookup(ctx context.Context, key string) (_ *Conversation, err error) {
	defer r.begin("lookup").end(ctx, &err)
	return r.byKey(ctx, key, true)
}

// PeekKey is Lookup without the renewal.
func (r *ConversationRegistry) PeekKey(ctx context.Context, key string) (_ *Conversation, err error) {
	defer r.begin("peek_key").end(ctx, &err)
	return r.byKey(ctx, key, false)
}

func (c *core) byKey(ctx context.Context, key string, renew bool) (*Conversation, error) {
	start := time.Now()
	r, err := c.readKey(ctx, key)
	if err != nil {
		return nil, err
	}
	return c.use(ctx, r, whole(r), renew, start)
}

func (c *core) readKey(ctx context.Context, key string) (*record.Record, error) {
	digest, err := keyDigest(key)
	if err != nil {
		return nil, ErrNotFound // no conversation can have such a key
	}
	ctx, cancel := c.store.Link.Bound(ctx)
	defer cancel()
	return c.store.ReadKey(ctx, digest)
}

// Unregister ends the conversation of a caller's key as [ReasonLogout], and
// returns it. It gives [ErrNotFound] if there is no live one.
func (r *ConversationRegistry) Unregister(ctx context.Context, key string) (_ *Conversation, err error) {
	defer r.begin("unregister").end(ctx, &err)
	cause, err := causeOf(ctx)
	if err != nil {
		return nil, err
	}
	ctx, cancel := r.store.Link.Bound(ctx)
	defer cancel()
	for {
		found, err := r.readKey(ctx, key)
		if err != nil {
			return nil, err
		}
		ended, err := r.store.EndRead(ctx, &found.Head, record.Logout, cause)
		switch {
		case err != nil:
			return nil, err
		case ended:
			return r.conversation(found, whole(found))
		case found.Ended() != "":
			return nil, found.Err()
		}
		// Something else ended it first, and the key may have a successor.
	}
}

func keyDigest(key string) (record.Digest, error) {
	if key == "" {
		return "", errNoKey
	}
	if err := record.Within("the length of the key", len(key), record.MaxName); err != nil {
		return "", err
	}
	return record.KeyDigest(key), nil
}
