package registry

import (
	"cmp"
	"context"
	"errors"

	"github.com/rollcall/rollcall/internal/record"
)

// Cause says who ended a conversation or changed its roles, and why in their words. A deadline has none.
//
// By is a user ID, or else starts with "provider:", "caller:" or "operator:". A user ID that starts so
// gets "user:" in front. By and Note are anybody's text, and are stored without encryption until the conversation's tombstone goes.
type Cause struct{ By, Note string }

type causeKey struct{}

// WithCause returns a context in which an end, a login that ends others, or a change of roles has
// this cause. What it leaves empty stays as it was. By starts as the real user of the context's
// conversation, who in an impersonation is the actor. For a login it starts as that login's user.
//
// By may have 4 KiB, and Note 1 KiB. With more, the call gives [ErrTooLarge] and changes nothing.
// Of a token in either, only the ID is kept.
func WithCause(ctx context.Context, c Cause) context.Context {
	outer, _ := ctx.Value(causeKey{}).(Cause)
	return context.WithValue(ctx, causeKey{}, Cause{cmp.Or(c.By, outer.By), cmp.Or(c.Note, outer.Note)})
}

// givenCause returns what WithCause was given.
func givenCause(ctx context.Context) (record.Cause, error) {
	given, ok := ctx.Value(causeKey{}).(Cause)
	if err := record.Cause(given).Check(); !ok || err != nil {
		return record.Cause{}, err
	}
	return record.Cause(given).WithoutTokens(), nil
}

// causeOf is givenCause, by the real user behind the context unless that names another.
func causeOf(ctx context.Context) (record.Cause, error) {
	cause, err := givenCause(ctx)
	if c, ok := FromContext(ctx); ok {
		cause.By = cmp.Or(cause.By, c.record().By(), record.ByUser(c.Identity.UserID))
	}
	return cause, err
}

// EndCause is [EndReason] for who ended the conversation. Only a call that reads the conversation
// knows that, such as Get or Renew. A write does not, nor does a [ConversationRegistry.Watch].
func EndCause(err error) (Cause, bool) {
	if ended, ok := errors.AsType[*record.EndedError](err); ok {
		return Cause(ended.Cause), ended.Cause != record.Cause{}
	}
	return Cause{}, false
}
