package registry

import (
	"context"
	"errors"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/store"
)

// Create starts a conversation for a user, registers the identity, and returns
// the token to give to the client.
//
// It gives [ErrLimit] if the user is at the limit under [Reject], or if
// who.Subject.SingleLogin is set and the user has another conversation.
func (r *ConversationRegistry) Create(ctx context.Context, who identity.Identity, opts ...Option) (_ Token, _ *Conversation, err error) {
	defer r.begin("create").end(ctx, &err)
	if who.UserID == "" {
		return "", nil, errNoIdentity
	}
	return r.issue(ctx, store.Login{Draft: format.Draft{Identity: who}}, gather(opts), nil)
}

// CreateAnonymous starts a conversation without a user, such as a cart before
// login. It counts against no limit and has no logout.
func (r *ConversationRegistry) CreateAnonymous(ctx context.Context, opts ...Option) (_ Token, _ *Conversation, err error) {
	defer r.begin("create_anonymous").end(ctx, &err)
	return r.issue(ctx, store.Login{}, gather(opts), nil)
}

// issue starts a conversation under a new token, unless the login is a repeat. If from
// is not nil, its attributes are carried over.
func (c *core) issue(ctx context.Context, l store.Login, o options, from *format.Record) (Token, *Conversation, error) {
	l.ID = format.NewID(l.Identity.UserID)
	token := Token(format.NewToken(l.ID))
	l.Token = token.digest()
	if err := c.complete(&l, o); err != nil {
		return "", nil, err
	}
	conv, err := c.start(ctx, l, from)
	if earlier, ok := errors.AsType[store.RepeatedError](err); ok {
		return c.repeatLogin(ctx, token, l, o, from, earlier.ID)
	}
	if err != nil {
		return "", nil, err
	}
	return token, conv, nil
}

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
// Register starts again on purpose.
func (r *ConversationRegistry) LookupOrRegister(ctx context.Context, key string, who identity.Identity, opts ...Option) (_ *Conversation, err error) {
	defer r.begin("lookup_or_register").end(ctx, &err)
	return r.register(ctx, key, who, true, opts)
}

func (c *core) register(ctx context.Context, key string, who identity.Identity, reuse bool, opts []Option) (*Conversation, error) {
	if who.UserID == "" {
		return nil, errNoIdentity
	}
	digest, err := keyDigest(key)
	if err != nil {
		return nil, err
	}
	l := store.Login{Draft: format.Draft{ID: format.NewID(who.UserID), Identity: who, Key: digest}, Reuse: reuse}
	if err := c.complete(&l, gather(opts)); err != nil {
		return nil, err
	}
	return c.start(ctx, l, nil)
}

func (c *core) start(ctx context.Context, l store.Login, from *format.Record) (*Conversation, error) {
	for { // after the limit was lowered, the work has no fixed size
		if conv, err := c.login(ctx, l, from); !errors.Is(err, store.ErrOverLimit) {
			return conv, err
		}
	}
}

func (c *core) login(ctx context.Context, l store.Login, from *format.Record) (*Conversation, error) {
	bounded, cancel := c.store.Link.Bound(ctx)
	defer cancel()
	own := l.Attributes
	if from != nil {
		c.carry(ctx, &l, from)
	}
	beforeVisitor := l.Attributes
	visitor, err := c.carryOver(bounded, &l)
	if err != nil {
		return nil, err
	}
	record, err := c.store.Login(bounded, l)
	if err != nil {
		return nil, err
	}
	if record.Ref().ID != l.ID {
		return c.use(bounded, record, true, time.Now())
	}
	if visitor != nil {
		record = c.catchUp(bounded, visitor, record, beforeVisitor)
	}
	if from != nil {
		record = c.catchUp(bounded, from, record, own)
	}
	conv, err := c.conversation(record)
	if err == nil && !l.Class.Exempt() {
		c.registered(ctx, conv)
	}
	return conv, err
}

func (c *core) registered(ctx context.Context, conv *Conversation) {
	if c.cfg.OnRegister != nil {
		c.cfg.OnRegister(ctx, conv)
	}
}
