package registry

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/rollcall/rollcall/internal/format"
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
// the user's plan. The conversation is stored in format 2.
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
	return format.Within("the length of the class", len(l.class), format.MaxLabel)
}

// complete fills in a login from the Config and the options.
func (c *core) complete(l *store.Login, o options) (err error) {
	ref := format.Ref{ID: l.ID, User: l.Identity.UserID}
	l.Idle, l.Lifetime = cmp.Or(o.idle, c.cfg.IdleTimeout), cmp.Or(o.lifetime, c.cfg.Lifetime)
	l.Limit, l.Device = store.Limit{N: c.cfg.MaxPerUser, Reject: c.cfg.OnLimit == Reject}, format.Device(o.device)
	l.Subject, l.Tags = c.sealSubject(l.Identity.Subject, ref), distinct(o.tags)
	if o.limit != nil {
		if err := o.limit.check(); err != nil {
			return err
		}
		l.Class, l.ClassLimit = format.NamedClass(o.limit.class), store.Limit{N: o.limit.n, Reject: o.limit.policy == Reject}
	}
	if ref.User == "" && l.Extended() {
		return errors.New("rollcall: an anonymous conversation is in no index, so it cannot have WithTags or WithLimit")
	}
	proofs, err := o.proofs(l.Identity, format.AtCreation)
	if err != nil {
		return err
	}
	if l.Completes == "" { // or it has those of both factors
		l.Proofs = proofs
	}
	if o.repeat != "" && l.Token != "" && ref.User != "" && !l.Class.Exempt() {
		if l.Repeat, err = newRepeat(ref, o.repeat, l.Token, proofs); err != nil {
			return err
		}
	}

	if o.key != nil {
		digest, err := keyDigest(*o.key)
		if err != nil {
			return err
		}
		if l.Key != "" && l.Key != digest {
			return errors.New("rollcall: WithKey names a second key; a conversation has one")
		}
		l.Key = digest
	}
	if o.tie != nil {
		if err := o.tie.complete(l); err != nil {
			return err
		}
	}
	if l.Replaces, _ = format.ParseID(string(o.replaces)); string(l.Replaces) != string(o.replaces) {
		return errors.New("rollcall: Replacing was not given a conversation ID")
	}
	l.Attributes, err = c.encode(ref, o.changes)
	return cmp.Or(checkDuration("the idle timeout of WithTimeouts", l.Idle), checkDuration("the lifetime of WithTimeouts", l.Lifetime), err)
}
