package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// AuthenticatedAt says when the user proved who they are, if that was not just now, as
// with an identity provider's auth_time. The zero time means unknown, which is never
// recent. A time in the future counts as now. Default: now, by Redis's clock.
func AuthenticatedAt(t time.Time) Option { return func(o *options) { o.authenticated = &t } }

// WithMethods says how the user proved who they are, beside what a login chain has put in
// [identity.Subject.Methods]. RFC 8176 has names, such as "pwd", "otp" and "hwk".
func WithMethods(methods ...string) Option {
	return func(o *options) { o.methods = append(o.methods, methods...) }
}

// proofs returns what a login or a step-up proves. now is Redis's clock, or [record.AtCreation].
// It returns nil for a login that proves no more than any login does.
func (o options) proofs(who identity.Identity, now int64) (record.Proofs, error) {
	at, methods := now, slices.Concat(who.Subject.Methods, o.methods)
	switch t := o.authenticated; {
	case t == nil:
	case time.Until(*t) > 365*24*time.Hour: // milliseconds were taken for seconds
		return nil, fmt.Errorf("rollcall: AuthenticatedAt was given %v, which is far in the future", t.UTC())
	case t.Unix() <= 0:
		at = record.UnknownTime
	case now == record.AtCreation:
		at = -t.UnixMilli()
	default:
		at = min(t.UnixMilli(), now)
	}
	if slices.Contains(methods, "") {
		return nil, errors.New("rollcall: the name of a method is empty")
	}
	if who.UserID == "" || at == record.AtCreation && len(methods) == 0 {
		return nil, nil
	}
	proofs := record.Proofs{"": at}
	for _, method := range methods {
		proofs[method] = at
	}
	return proofs, nil
}

// AuthenticatedAt returns when the user last proved who they are. It is zero if that is
// unknown, and for an impersonation or an anonymous conversation.
func (c *Conversation) AuthenticatedAt() time.Time { return proofTime(c.proofs()[""]) }

// Methods returns when each method was last proved, or the zero time if that is unknown.
func (c *Conversation) Methods() map[string]time.Time {
	methods := map[string]time.Time{}
	for method, at := range c.proofs() {
		if method != "" {
			methods[method] = proofTime(at)
		}
	}
	return methods
}

// ProvedWithin reports whether the user proved who they are by a method, or by any if
// that is "", at most maxAge before the snapshot. With a maxAge of zero, it may have been
// at any time.
func (c *Conversation) ProvedWithin(method string, maxAge time.Duration) bool {
	r := c.record()
	at, proved := c.proofs()[method]
	if maxAge == 0 {
		return proved && (method != "" || !c.Anonymous() && r.Class != record.Impersonation)
	}
	return maxAge > 0 && at != record.UnknownTime && r.ReadAt().Sub(proofTime(at)) <= maxAge
}

func (c *Conversation) proofs() record.Proofs { return c.record().Proofs(c.grant()) }

func proofTime(at int64) time.Time {
	if at == record.UnknownTime {
		return time.Time{}
	}
	return time.UnixMilli(at)
}

// Reauthenticate records that the conversation's user has proved again who they are (a step-up),
// and returns a new token. The ID, the roles, the attributes and the deadlines stay, and no logout
// runs; who's Subject is added to the one that the logout will get.
//
// Only the new token has the new proof. The old one works without it until a client has shown
// the new one, and for ten seconds more, as [ConversationRegistry.Rotate] describes. A step-up
// that races a rotation wins, as long as the old token works.
//
// It heeds [AuthenticatedAt], [WithMethods], [WithAttributes] and [Repeatable], and ignores
// the options that only set up a new conversation.
//
// It gives [ErrOtherUser], [ErrImpersonating], or [ErrRotated] if another step-up or a change of roles has overtaken it.
// If the token has changed, the new one is returned even beside an error.
func (r *ConversationRegistry) Reauthenticate(ctx context.Context, old Token, who identity.Identity, opts ...Option) (_ Token, _ *Conversation, err error) {
	defer r.begin("reauthenticate").end(ctx, &err)
	o := gather(opts)
	methods, err := o.proofs(who, record.AtCreation)
	if err := cmp.Or(err, checkSecret(o.repeat)); err != nil {
		return "", nil, err
	}
	// A weaker or an older proof must not share another's token.
	stale := o.authenticated != nil && time.Since(*o.authenticated) > time.Minute
	repeat := record.DigestFor("step-up", who.UserID, string(methods.Digest())+strconv.FormatBool(stale)+cmp.Or(o.repeat, record.Random()))[:16]
	return r.change(ctx, old, who.UserID, string(repeat), o, func(found *record.Record, e *store.Edit, change *record.Change) (err error) {
		if found.Class == record.Impersonation {
			return ErrImpersonating
		}
		all := found.Proofs(change.Grant)
		proofs, _ := o.proofs(who, found.ReadAt().UnixMilli()) // the options were checked above
		all.Add(proofs)
		change.Grant.Proofs, err = all.Pack()
		change.Event = record.Event{Kind: record.SteppedUp, Methods: slices.Sorted(maps.Keys(proofs))[1:]} // the first is ""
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
