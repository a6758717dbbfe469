package registry

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

// List returns a user's live conversations, oldest first, with any impersonation of
// that user and no pending login. If some cannot be read by this instance, it returns
// the others beside the error.
func (r *ConversationRegistry) List(ctx context.Context, userID string) (list []*Conversation, err error) {
	defer r.begin("list").end(ctx, &err)
	records, err := r.store.List(ctx, userID)
	for _, found := range records {
		switch conv, convErr := r.admit(ctx, found, whole(found), time.Now()); {
		case convErr == nil:
			list = append(list, conv)
		case errors.Is(convErr, ErrUnavailable):
			return nil, convErr
		case !errors.Is(convErr, ErrNotFound):
			err = convErr
		}
	}
	return list, err
}

// All walks every live conversation, anonymous ones too, in no order. It uses
// SCAN, so it may miss those that start, or move to another master, meanwhile.
// It goes on after an error about one record, and stops after any other.
func (r *ConversationRegistry) All(ctx context.Context) iter.Seq2[*Conversation, error] {
	return r.admitted(ctx, r.store.Records(ctx))
}

func (c *core) admitted(ctx context.Context, records iter.Seq2[*record.Record, error]) iter.Seq2[*Conversation, error] {
	return func(yield func(*Conversation, error) bool) {
		for r, err := range records {
			var conv *Conversation
			if err == nil {
				conv, err = c.admit(ctx, r, whole(r), time.Now())
			}
			if !errors.Is(err, ErrNotFound) && (!yield(conv, err) || errors.Is(err, ErrUnavailable)) {
				return
			}
		}
	}
}

// CountUsers counts the users who are online: those with a live conversation other
// than a pending login or an impersonation. It reads an index entry for each
// conversation, and no conversation.
func (r *ConversationRegistry) CountUsers(ctx context.Context) (_ int, err error) {
	defer r.begin("count_users").end(ctx, &err)
	return r.store.CountUsers(ctx)
}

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
	cause, err := causeOf(ctx)
	if err := cmp.Or(record.CheckTag(tag), err); err != nil {
		return 0, err
	}
	return r.store.EndTagged(ctx, tag, cause)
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

// Tagged walks the live conversations that have a tag, in the order of their IDs. It goes on after an
// error about one record, and stops after any other.
func (r *ConversationRegistry) Tagged(ctx context.Context, tag string) iter.Seq2[*Conversation, error] {
	return r.TaggedAfter(ctx, tag, "")
}

// TaggedAfter is Tagged from the first ID that follows after, as for the next page of a list.
func (r *ConversationRegistry) TaggedAfter(ctx context.Context, tag string, after ID) iter.Seq2[*Conversation, error] {
	parsed, err := after.parse()
	if after == "" {
		err = nil
	}
	if err := cmp.Or(record.CheckTag(tag), err); err != nil {
		return func(yield func(*Conversation, error) bool) { yield(nil, err) }
	}
	return r.admitted(ctx, r.store.Tagged(ctx, tag, parsed))
}
