package registry

import (
	"fmt"
	"io"
	"log/slog"

	"github.com/rollcall/rollcall/internal/record"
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
// proves nothing until the registry has accepted t, told why it has ended, or given [ErrRetired].
func (t Token) ID() ID {
	id, _ := record.TokenID(string(t))
	return ID(id)
}

func (t Token) hash() record.Hash { return record.HashOf(string(t)) }

// parse does not quote a malformed ID, which may be a token given by mistake.
func (id ID) parse() (record.ID, error) {
	parsed, ok := record.ParseID(string(id))
	if !ok {
		return "", fmt.Errorf("%w: that is not a conversation ID", ErrNotFound)
	}
	return parsed, nil
}
