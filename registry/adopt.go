package registry

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Adopter turns the sessions of another library into conversations. A web app leaves that
// to httpsession.NewAdopting.
//
// A session is named by a string that is never used for a second login. Redis gets only a digest of it.
type Adopter struct {
	core   *core
	maxAge time.Duration
}

// BeginAdoption returns an Adopter for sessions that can last for maxAge. For twice that long,
// EndUser, EndTagged, EndAll and [IdentityRegistry.Unregister], on every instance, also keep the
// sessions that they would have ended from being adopted. So call it before the app serves, and
// again well within each maxAge.
func (r *ConversationRegistry) BeginAdoption(ctx context.Context, maxAge time.Duration) (_ *Adopter, err error) {
	defer r.begin("begin_adoption").end(ctx, &err)
	if err := checkDuration("the longest life of an old session", maxAge); err != nil {
		return nil, err
	}
	if err := r.store.KeepRevocations(ctx, 2*maxAge); err != nil {
		return nil, err
	}
	return &Adopter{r.core, maxAge}, nil
}

// Adopt is [ConversationRegistry.Create] for the holder of a live session. While the session's
// conversation lasts, a further call gets a token of its own for that one; the first token and
// the latest eight work. After a deadline it starts another. [AuthenticatedAt] defaults to unknown.
//
// It gives [ErrNotFound], with an [EndReason], if the conversation has ended otherwise, or if the
// user was revoked after they authenticated, or at all if that time is unknown. It gives
// [ErrRetired] if the conversation has a token that the session did not earn, as after a step-up.
func (a *Adopter) Adopt(ctx context.Context, session string, who identity.Identity, opts ...Option) (_ Token, _ *Conversation, err error) {
	defer a.core.begin("adopt").end(ctx, &err)
	if who.UserID == "" {
		return "", nil, errNoIdentity
	}
	o := gather(opts)
	a.Tie(session)(&o)
	o.repeat, o.authenticated = "", cmp.Or(o.authenticated, new(time.Time))
	l := &login{who: who}
	l.Tie, l.Reuse, l.UnrevokedSince = record.Adopted, true, new(max(o.authenticated.UnixMilli(), 0))
	token, conv, err := a.core.issue(ctx, l, o)
	if err != nil || conv.ID == token.ID() {
		return token, conv, err
	}
	ctx, cancel := a.core.store.Link.Bound(ctx)
	defer cancel()
	twin, err := a.core.addToken(ctx, conv.state.ID, func(r *record.Record, _ *store.Edit) error {
		if r.Ended() == "" && r.Tie != record.Adopted {
			return ErrRetired
		}
		return nil
	})
	return a.core.handOver(ctx, twin, nil, err)
}

// Tie is the option for a login whose user is logged in to the other library too. Its conversation
// becomes the session's, so that the session is not adopted beside it or after its logout. It
// cannot go with [WithKey].
func (a *Adopter) Tie(session string) Option {
	return func(o *options) { o.tie = &tie{session, a.maxAge} }
}

// Tied reports whether c was adopted from, or tied to, any session, and whether that is this one.
// An impersonation answers for its actor's conversation.
func (a *Adopter) Tied(c *Conversation, session string) (toAny, toThis bool) {
	h := &c.record().Head
	if _, impersonation := c.Actor(); impersonation && c.state.actor != nil {
		h = c.state.actor
	}
	toAny = h.Tie != record.NoTie
	return toAny, toAny && h.Key == sessionKey(h.User, session)
}

type tie struct {
	session string
	maxAge  time.Duration
}

// maxSession has room for an ID and a user's name.
const maxSession = 4 * record.MaxName

func sessionKey(user, session string) record.Digest {
	return record.DigestFor("session", user, session)
}

// setTie follows all other options. The tombstone must last for as long as the session can.
func (l *login) setTie(t *tie) error {
	switch {
	case t == nil:
		return nil
	case t.session == "":
		return errors.New("rollcall: the name of the old session is empty")
	case l.Key != "" || l.User == "" || l.Class.Exempt():
		return errors.New("rollcall: only a user's login without a key can be tied to an old session")
	}
	l.Key, l.Tie, l.Retention = sessionKey(l.User, t.session), max(l.Tie, record.Tied), t.maxAge
	return record.Within("the length of the old session's name", len(t.session), maxSession)
}
