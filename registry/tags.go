package registry

import (
	"context"
	"iter"

	"github.com/rollcall/rollcall/internal/record"
)

// WithTags lets a user's conversation be found by names of the caller's choice, such as
// "tenant:acme". A tag may hold any bytes, and is not encrypted.
func WithTags(tags ...string) Option {
	return func(o *options) { o.tags = append(append([]string{}, o.tags...), tags...) } // never nil
}

// Tags returns the conversation's tags, sorted.
func (c *Conversation) Tags() []string { return c.grant().Tags.List() }

// EndTagged ends the conversations that have a tag as [ReasonRevoked], pending logins too,
// and returns how many it ended. All that had it when it was called have ended when it
// returns; one that gets or loses it meanwhile may be left. After an error, call it again.
func (r *ConversationRegistry) EndTagged(ctx context.Context, tag string) (_ int, err error) {
	defer r.begin("end_tagged").end(ctx, &err)
	if err := record.CheckTag(tag); err != nil {
		return 0, err
	}
	return r.store.EndTagged(ctx, tag)
}

// CountTagged counts the live conversations that have a tag. It goes by an index, and so
// is cheaper than [ConversationRegistry.Tagged].
func (r *ConversationRegistry) CountTagged(ctx context.Context, tag string) (_ int, err error) {
	defer r.begin("count_tagged").end(ctx, &err)
	if err := record.CheckTag(tag); err != nil {
		return 0, err
	}
	return r.store.CountTagged(ctx, tag)
}

// Tagged walks the live conversations that have a tag, in no order. It goes on after an
// error about one record, and stops after any other.
func (r *ConversationRegistry) Tagged(ctx context.Context, tag string) iter.Seq2[*Conversation, error] {
	if err := record.CheckTag(tag); err != nil {
		return func(yield func(*Conversation, error) bool) { yield(nil, err) }
	}
	return r.admitted(ctx, r.store.Tagged(ctx, tag))
}
