package registry

import "time"

// Option sets up one conversation.
type Option func(*options)

type options struct {
	idle, lifetime time.Duration
	key            *string
	changes        []Change
	device         Device
	replaces       ID
}

// WithTimeouts overrides [Config.IdleTimeout] and [Config.Lifetime], as for
// "remember me". A zero leaves that one as it is.
func WithTimeouts(idle, lifetime time.Duration) Option {
	return func(o *options) { o.idle, o.lifetime = idle, lifetime }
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
