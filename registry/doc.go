// Package registry lets app instances share who is logged in, on Redis.
//
// A [Conversation] lasts from a login to its end, and holds an identity and
// attributes. Every instance that uses the same Redis and prefix can rely on
// the following:
//
//   - An end is final. Once the call that ends a conversation has returned, or
//     its deadline has passed, no instance reads, renews or writes it.
//   - Every end of a user's conversation is followed by a logout; package expiry
//     runs it.
//   - Limits are exact: the check, the eviction and the login are one step.
//   - No write is lost. Attributes are written one by one, and a call that the
//     client had to resend takes effect once.
//   - Redis holds only digests of tokens and keys.
//   - A failure of Redis is [ErrUnavailable], in time, and never [ErrNotFound].
//   - Everything stored is removed in the end.
//   - A lost response logs nobody out: a token works until its successor has been shown.
//   - One user's trouble is not another's, and overload passes when its cause does.
//
// Redis's clock decides every deadline. docs/guarantees.md says what
// asynchronous replication and eviction can still lose.
//
// A conversation is reached in three ways: by the [Token] that
// [ConversationRegistry.Create] issued, by a key of the caller's choice
// ([ConversationRegistry.Register]), or by its public [ID].
//
// Two terms recur below. A logout is the call of a listener's handler that follows an
// end, whatever its [Reason]. A seat is one of the [Config.MaxPerUser] conversations that
// a user may have.
package registry
