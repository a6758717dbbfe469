package registry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Option sets up one conversation.
type Option func(*options)

type options struct {
	idle, lifetime time.Duration
	key            *string
	changes        []Change
	device         Device
	replaces       ID
	authenticated  *time.Time
	methods, tags  []string
	limit          *classLimit
	repeat         string
	tie            *tie
	provisional    bool
	anchor         port.Anchor
	replaced       []ID
}

type classLimit struct {
	class  string
	n      int
	policy LimitPolicy
}

func gather(opts []Option) (o options) {
	for _, opt := range opts {
		if opt != nil {
			opt(&o)
		}
	}
	return o
}

// WithTimeouts overrides [Config.IdleTimeout] and [Config.Lifetime], as for
// "remember me". A zero leaves that one as it is.
func WithTimeouts(idle, lifetime time.Duration) Option {
	return func(o *options) { o.idle, o.lifetime = cmp.Or(idle, o.idle), cmp.Or(lifetime, o.lifetime) }
}

// WithKey makes the conversation reachable by a key beside its token, as
// [ConversationRegistry.Register] describes.
func WithKey(key string) Option { return func(o *options) { o.key = &key } }

// WithAttributes gives the conversation its first attributes.
func WithAttributes(changes ...Change) Option {
	return func(o *options) { o.changes = append(o.changes, changes...) }
}

// WithDevice records the device that logs in.
func WithDevice(d Device) Option { return func(o *options) { o.device = d } }

// Replacing ends another conversation, as [ReasonReplaced], unless the login is
// refused. If that is the same user's, the new one takes its seat. If it is
// anonymous, the new one starts with its attributes, as many as fit; a user's
// are never carried over. The caller must know that the client holds the
// conversation.
func Replacing(id ID) Option { return func(o *options) { o.replaces = id } }

// WithLimit puts the conversation in a class, such as "browser", of which the user
// may have n live ones, up to 100,000; policy decides a login beyond that.
// [Config.MaxPerUser] still caps all. Each login is judged by its own n, so n can follow
// the user's plan.
func WithLimit(class string, n int, policy LimitPolicy) Option {
	return func(o *options) { o.limit = &classLimit{class, n, policy} }
}

func (l classLimit) check() error {
	switch {
	case l.n < 1 || l.n > maxPerUser:
		return fmt.Errorf("rollcall: WithLimit was given %d; it must be from 1 to %d", l.n, maxPerUser)
	case l.policy != EvictIdlest && l.policy != Reject:
		return fmt.Errorf("rollcall: WithLimit was given the policy %d; it must be EvictIdlest or Reject", l.policy)
	}
	return record.Within("the length of the class", len(l.class), record.MaxLabel)
}

// complete fills in a login from the Config, the context and the options.
func (c *core) complete(ctx context.Context, l *login, o options) (err error) {
	l.User, l.Device = l.who.UserID, record.Device(o.device)
	for _, pending := range l.from { // it has no logout that would tell where the first factor came from
		l.Trail = l.TrailWith(pending.Device, pending.Created())
	}
	l.Idle, l.Lifetime = cmp.Or(o.idle, c.cfg.IdleTimeout), cmp.Or(o.lifetime, c.cfg.Lifetime)
	l.Anchor, l.Anchored = o.anchor.Text, o.anchor.Holds
	l.Subject = c.sealSubject(l.who.Subject, l.Ref())
	if l.User == "" && (o.limit != nil || len(o.tags) > 0) {
		return errors.New("rollcall: an anonymous conversation is in no user's index, so it cannot have WithTags or WithLimit")
	}
	if l.Replaces, _ = record.ParseID(string(o.replaces)); string(l.Replaces) != string(o.replaces) {
		return errors.New("rollcall: Replacing was not given a conversation ID")
	}
	if l.User != "" {
		l.Unused, l.replaced = o.provisional && l.token != record.Hash{} && !l.Class.Exempt() && !l.Reuse, o.replaced
	}
	if l.Cause, err = givenCause(ctx); err != nil {
		return err
	}
	if l.Class == record.Impersonation {
		l.Trail = l.Trail.With(l.impersonation(), l.begun)
	}
	l.Attributes, err = c.encode(l.Ref(), o.changes)
	return cmp.Or(
		checkDuration("the idle timeout of WithTimeouts", l.Idle), checkDuration("the lifetime of WithTimeouts", l.Lifetime), err,
		l.setGrant(o), l.setLimits(o.limit, c.cfg), l.setKey(o.key), l.setTie(o.tie),
	)
}

func (l *login) setGrant(o options) error {
	var rightsErr, tagsErr, packErr error
	l.Grant.Rights, rightsErr = record.PackRights(l.who)
	l.Grant.Tags, tagsErr = record.PackTags(o.tags)
	proofs, err := o.proofs(l.who, record.AtCreation)
	if l.Grant.Proofs == "" { // or it has those of two factors
		l.Grant.Proofs, packErr = proofs.Pack()
	}
	return cmp.Or(rightsErr, tagsErr, err, packErr, l.setRepeat(o.repeat, proofs))
}

func (l *login) setLimits(class *classLimit, cfg Config) (err error) {
	if l.Class.Exempt() { // it has its own
		return nil
	}
	if class != nil {
		l.Class, err = record.NamedClass(class.class), class.check()
		l.Limits = []store.Limit{{Pool: l.Class.Pool(), N: class.n, Reject: class.policy == Reject}}
	}
	l.Limits = append(l.Limits, store.Limit{Pool: store.AllLogins, N: cfg.MaxPerUser, Reject: cfg.OnLimit == Reject})
	if l.who.Subject.SingleLogin {
		l.Limits = []store.Limit{{Pool: store.AllLogins, N: 1, Reject: true, Strict: true}}
	}
	return err
}

func (l *login) setKey(key *string) error {
	if key == nil {
		return nil
	}
	digest, err := keyDigest(*key)
	if err == nil && l.Key != "" && l.Key != digest {
		return errors.New("rollcall: WithKey names a second key; a conversation has one")
	}
	l.Key = digest
	return err
}
