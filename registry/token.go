package registry

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"time"

	"github.com/rollcall/rollcall/internal/format"
)

// Token is the secret that a client holds: the conversation's [ID], a dot and
// 256 random bits, in characters that are safe in a cookie or a URL.
//
// fmt and slog print a placeholder for it; string(token) is the secret.
// Encoders such as encoding/json write the secret, so keep a struct that holds
// a Token out of JSON logs.
type Token string

// ID is a conversation's public name, for lists, logs and events. It opens
// nothing to a client.
type ID string

const redacted = "[redacted]"

// String returns a placeholder.
func (Token) String() string { return redacted }

// Format prints a placeholder, whatever the verb.
func (Token) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, redacted) }

// LogValue logs a placeholder.
func (Token) LogValue() slog.Value { return slog.StringValue(redacted) }

// ID returns the conversation that t claims to open, or "" if t is malformed. That
// proves nothing until the registry has accepted t, or told why it has ended.
func (t Token) ID() ID {
	id, _ := format.TokenID(string(t))
	return ID(id)
}

func (t Token) digest() format.Digest { return format.TokenDigest(string(t)) }

// parse does not quote a malformed ID, which may be a token given by mistake.
func (id ID) parse() (format.ID, error) {
	parsed, ok := format.ParseID(string(id))
	if !ok {
		return "", fmt.Errorf("%w: that is not a conversation ID", ErrNotFound)
	}
	return parsed, nil
}

func keyDigest(key string) (format.Digest, error) {
	if key == "" {
		return "", errNoKey
	}
	if err := format.Within("the length of the key", len(key), format.MaxName); err != nil {
		return "", err
	}
	return format.KeyDigest(key), nil
}

// Rotate gives a conversation a new token, and keeps its ID and deadlines. The
// old token works for grace more, for requests that are under way.
//
// A token has one successor: of calls that race, all but one get [ErrRotated].
// They should leave the client's token alone.
func (r *ConversationRegistry) Rotate(ctx context.Context, old Token, grace time.Duration) (_ Token, err error) {
	defer r.begin("rotate").end(ctx, &err)
	if grace < 0 {
		return "", fmt.Errorf("rollcall: the grace is %v; it must not be negative", grace)
	}
	ctx, cancel := r.store.Link.Bound(ctx)
	defer cancel()
	record, state, err := r.authenticate(ctx, old)
	switch {
	case err != nil:
		return "", err
	case record.Ended() != "" && state == format.Retired:
		return "", ErrNotFound
	case record.Ended() != "":
		return "", record.Err()
	case record.Class() == format.Pending:
		return "", ErrNotFound
	case state != format.Current:
		return "", ErrRotated
	}
	if _, err := r.actorOf(ctx, record); err != nil {
		return "", err
	}
	next := Token(format.NewToken(record.Ref().ID))
	if err := r.store.Rotate(ctx, record, next.digest(), grace); err != nil {
		return "", err
	}
	return next, nil
}
