package registry

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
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
// conversation lasts, a further call gets a token for that one. After a deadline it starts another.
// [AuthenticatedAt] defaults to unknown.
//
// With [Repeatable], all calls with the same secret get the same token, so a client can send any
// number in parallel. Whoever knows that secret can work out the token. Other calls get a token
// each, up to the limit in docs/limits.md.
//
// It gives [ErrNotFound], with an [EndReason], if the conversation has ended otherwise, or if the
// user was revoked after they authenticated, or at all if that time is unknown. A revocation does not
// count if it spared the conversation that [Replacing] names. It gives [ErrRetired] if the
// conversation has a token that the session did not earn, as after a step-up.
func (a *Adopter) Adopt(ctx context.Context, session string, who identity.Identity, opts ...Option) (_ Token, _ *Conversation, err error) {
	defer a.core.begin("adopt").end(ctx, &err)
	if who.UserID == "" {
		return "", nil, errNoIdentity
	}
	o := gather(opts)
	a.Tie(session)(&o)
	secret := o.repeat
	o.repeat, o.authenticated = "", cmp.Or(o.authenticated, new(time.Time))
	l, token := loginWith(secret, record.NewID(who.UserID), who)
	l.Tie, l.Reuse, l.UnrevokedSince = record.Adopted, true, new(max(o.authenticated.UnixMilli(), 0))
	if err := cmp.Or(checkSecret(secret), a.core.complete(ctx, l, o)); err != nil {
		return "", nil, err
	}

	// The user's index knows a conversation only by its first session, so the pointer comes first.
	if h, err := store.Live(a.core.store.ReadNamed(ctx, l.Key)); err == nil && h.User == l.User {
		return a.join(ctx, l, h.ID, secret)
	} else if errors.Is(err, ErrUnavailable) {
		return "", nil, err
	}
	conv, err := a.start(ctx, l)
	if err != nil {
		return "", nil, err
	} else if conv.state.ID != l.ID {
		return a.join(ctx, l, conv.state.ID, secret)
	}
	return token, conv, nil
}

// start passes over revocations if the client has a conversation that has outlived them all.
func (a *Adopter) start(ctx context.Context, l *login) (*Conversation, error) {
	for l.Replaces != "" { // each further round follows another call's success
		h, err := store.Live(a.core.store.ReadHead(ctx, l.Replaces))
		if errors.Is(err, ErrUnavailable) {
			return nil, err
		} else if err != nil || h.User != l.User || h.Class.Exempt() || h.Grant.Tags != l.Grant.Tags || h.Created().UnixMilli() > *l.UnrevokedSince {
			break
		}
		spared := *l
		spared.Requires, spared.UnrevokedSince = h, nil
		if conv, err := a.core.start(ctx, &spared); errors.Is(err, ErrNotFound) {
			break
		} else if !errors.Is(err, store.ErrConflict) {
			return conv, err
		}
	}
	return a.core.start(ctx, l)
}

// join returns a token for the conversation that an earlier adoption has started.
func (a *Adopter) join(ctx context.Context, l *login, id record.ID, secret string) (Token, *Conversation, error) {
	ctx, cancel := a.core.store.Link.Bound(ctx)
	defer cancel()
	token := tokenFrom(secret, id)
	r, err := a.core.store.Update(ctx, id, func(r *record.Record, e *store.Edit) error {
		switch state := r.Check(string(token), r.ReadAt()).State; {
		case r.Ended() != "" || r.Key == l.Key && state.Opens():
			return nil
		case r.Key != l.Key || r.Tie != record.Adopted:
			return ErrRetired
		case state == record.Retired: // later tokens have pushed it out
			token = Token(record.NewToken(id))
		}
		e.Add(token.hash())
		return nil
	})
	if err == nil && l.Replaces != id {
		err = a.core.endReadable(ctx, l.Replaces, record.Replaced, l.Displacing(id, l.Cause))
	}
	if err != nil {
		return "", nil, err
	}
	conv, err := a.core.use(ctx, r, r.Check(string(token), r.ReadAt()), true, time.Now())
	if err != nil {
		return "", nil, err
	}
	return token, conv, nil
}

// AdoptVisitor is [ConversationRegistry.CreateAnonymous] for the holder of a session without a
// user. With [Repeatable], calls that come together share a conversation and its token.
func (a *Adopter) AdoptVisitor(ctx context.Context, opts ...Option) (_ Token, _ *Conversation, err error) {
	defer a.core.begin("adopt").end(ctx, &err)
	o := gather(opts)
	if o.repeat == "" {
		return a.core.issue(ctx, &login{}, o)
	}
	// A visitor is in no index, so the calls meet by choosing the same ID. The time keeps them
	// from choosing that of a conversation which ended long ago.
	sum := mac(o.repeat, "visitor "+store.Number(time.Now().Truncate(a.core.store.RepeatWindow()).UnixMilli()))
	id, _ := record.ParseID(hex.EncodeToString(sum[:1]) + base64.RawURLEncoding.EncodeToString(sum[1:13]))
	l, token := loginWith(o.repeat, id, identity.Identity{})
	if err := cmp.Or(checkSecret(o.repeat), a.core.complete(ctx, l, o)); err != nil {
		return "", nil, err
	}
	if _, err := a.core.start(ctx, l); err != nil { // it leaves an earlier call's conversation as it is
		return "", nil, err
	}
	conv, err := a.core.byID(ctx, id, record.Access{Hash: l.token}, true)
	if errors.Is(err, ErrNotFound) || err == nil && conv.state.access.State != record.Current {
		return a.core.issue(ctx, &login{}, o)
	} else if err != nil {
		return "", nil, err
	}
	return token, conv, nil
}

// Prolong follows a session whose end has moved. From now on c may last for at least what
// [WithTimeouts] gives, and at least for [Config.Lifetime]. It returns a fresh snapshot.
func (a *Adopter) Prolong(ctx context.Context, c *Conversation, opts ...Option) (_ *Conversation, err error) {
	defer a.core.begin("renew").end(ctx, &err)
	if c.record().Tie == record.NoTie {
		return nil, errors.New("rollcall: the conversation is not tied to an old session")
	}
	o := gather(opts)
	idle, left := cmp.Or(o.idle, c.record().IdleTimeout), max(o.lifetime, a.core.cfg.Lifetime)
	if err := cmp.Or(checkDuration("the idle timeout of WithTimeouts", idle), checkDuration("the lifetime of WithTimeouts", left)); err != nil {
		return nil, err
	}
	if err := a.core.store.Prolong(ctx, c.state.Ref, idle, c.Age()+left, a.maxAge); err != nil {
		return nil, err
	}
	return a.core.byID(ctx, c.state.ID, c.state.access, false)
}

func loginWith(secret string, id record.ID, who identity.Identity) (*login, Token) {
	token := tokenFrom(secret, id)
	l := &login{who: who, token: token.hash()}
	l.ID = id
	l.Add(l.token)
	return l, token
}

// tokenFrom returns the one token that a secret gives for a conversation, or else a random one.
func tokenFrom(secret string, id record.ID) Token {
	if secret == "" {
		return Token(record.NewToken(id))
	}
	return Token(string(id) + "." + base64.RawURLEncoding.EncodeToString(mac(secret, "token "+string(id))))
}

func mac(secret, message string) []byte {
	h := hmac.New(sha256.New, []byte(secret))
	h.Write([]byte(message))
	return h.Sum(nil)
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
	return toAny, toAny && h.Key == store.SessionKey(h.User, session)
}

type tie struct {
	session string
	maxAge  time.Duration
}

// maxSession has room for an ID and a user's name.
const maxSession = 4 * record.MaxName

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
	l.Key, l.Tie, l.Retention = store.SessionKey(l.User, t.session), max(l.Tie, record.Tied), t.maxAge
	return record.Within("the length of the old session's name", len(t.session), maxSession)
}
