package registry

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/record"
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
	return r.issue(ctx, &login{who: who}, gather(opts))
}

// CreateAnonymous starts a conversation without a user, such as a cart before
// login. It has no logout.
//
// Anonymous conversations share a quarter of Redis's maxmemory, or 512 MiB if that is unknown.
// Beyond that, some are removed: first those whose token has not come back. One with
// [WithKey] is outside the share, and is never removed.
func (r *ConversationRegistry) CreateAnonymous(ctx context.Context, opts ...Option) (_ Token, _ *Conversation, err error) {
	defer r.begin("create_anonymous").end(ctx, &err)
	return r.issue(ctx, &login{}, gather(opts))
}

// login is a conversation on its way to Redis.
type login struct {
	store.Login
	who   identity.Identity
	token record.Hash      // unless it has none
	from  []*record.Record // their attributes are carried over
	// replaced is what [Provisional] was given.
	replaced []ID
	// begun is Redis's clock just before an impersonation.
	begun time.Time
}

// exemptLogin takes no seat of the user's, who may have n of its class.
func exemptLogin(who identity.Identity, class record.Class, n int) *login {
	l := &login{who: who}
	l.Class, l.Limits = class, []store.Limit{{Pool: class.Pool(), N: n}}
	return l
}

// issue starts a conversation under a new token, unless the login is a repeat.
func (c *core) issue(ctx context.Context, l *login, o options) (Token, *Conversation, error) {
	if l.who.UserID == "" && o.key == nil { // one with a key may be what keeps somebody out, as in package openid
		l.ID, l.Unused = store.NewVisitorID(), true
	} else {
		l.ID = record.NewID(l.who.UserID)
	}
	token := Token(record.NewToken(l.ID))
	l.token = token.hash()
	l.Add(l.token)
	if err := c.complete(ctx, l, o); err != nil {
		return "", nil, err
	}
	conv, err := c.start(ctx, l)
	if earlier, ok := errors.AsType[store.RepeatedError](err); ok {
		return c.repeatLogin(ctx, token, l, o, earlier.ID)
	} else if err != nil {
		return "", nil, err
	}
	return token, conv, nil
}

func (c *core) start(ctx context.Context, l *login) (*Conversation, error) {
	for { // after the limit was lowered, the work has no fixed size
		if conv, err := c.tryToStart(ctx, *l); !errors.Is(err, store.ErrOverLimit) {
			return conv, err
		}
	}
}

func (c *core) tryToStart(ctx context.Context, l login) (*Conversation, error) {
	bounded, cancel := c.store.Link.Bound(ctx)
	defer cancel()
	lost, err := c.takeOverLost(bounded, &l)
	if err != nil {
		return nil, err
	}
	carried, err := c.carryOver(bounded, &l)
	if err != nil {
		return nil, err
	}
	r, err := c.store.Login(bounded, &l.Login)
	if err != nil {
		return nil, err
	} else if r.ID != l.ID { // it is the one that the login's key already had
		return c.use(bounded, r, whole(r), true, time.Now())
	}
	c.room.AfterLogin(bounded, &l.Login)
	if lost != l.Replaces {
		_ = c.endReadable(bounded, lost, record.Replaced, l.Displacing(l.ID, l.Cause)) // if not, it still gives way
	}
	for _, source := range slices.Backward(carried) {
		r = c.catchUp(bounded, source, r)
	}
	conv, err := c.conversation(r, record.Access{Hash: l.token, Grant: r.Grant})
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
