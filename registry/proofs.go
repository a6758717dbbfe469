package registry

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/format"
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

// proofs returns what a login or a step-up proves. now is Redis's clock, or [format.AtCreation].
// It returns nil for a login that proves no more than any login does.
func (o options) proofs(who identity.Identity, now int64) (format.Proofs, error) {
	at, methods := now, slices.Concat(who.Subject.Methods, o.methods)
	switch t := o.authenticated; {
	case t == nil:
	case time.Until(*t) > 365*24*time.Hour: // milliseconds were taken for seconds
		return nil, fmt.Errorf("rollcall: AuthenticatedAt was given %v, which is far in the future", t.UTC())
	case t.Unix() <= 0:
		at = format.UnknownTime
	case now == format.AtCreation:
		at = -t.UnixMilli()
	default:
		at = min(t.UnixMilli(), now)
	}
	if slices.Contains(methods, "") {
		return nil, errors.New("rollcall: the name of a method is empty")
	}
	if who.UserID == "" || at == format.AtCreation && len(methods) == 0 {
		return nil, nil
	}
	proofs := format.Proofs{"": at}
	for _, method := range methods {
		proofs[method] = at
	}
	return proofs, nil
}

// AuthenticatedAt returns when the user last proved who they are. It is zero if that is
// unknown, and for an impersonation or an anonymous conversation.
func (c *Conversation) AuthenticatedAt() time.Time { return proofTime(c.record().Proofs()[""]) }

// Methods returns when each method was last proved, or the zero time if that is unknown.
func (c *Conversation) Methods() map[string]time.Time {
	methods := map[string]time.Time{}
	for method, at := range c.record().Proofs() {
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
	at, proved := r.Proofs()[method]
	if maxAge == 0 {
		return proved && (method != "" || !c.Anonymous() && r.Class() != format.Impersonation)
	}
	return maxAge > 0 && at != format.UnknownTime && r.ReadAt().Sub(proofTime(at)) <= maxAge
}

func proofTime(at int64) time.Time {
	if at == format.UnknownTime {
		return time.Time{}
	}
	return time.UnixMilli(at)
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
