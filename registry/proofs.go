package registry

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/record"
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
