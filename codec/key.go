package codec

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
)

const secretSize = 32

// Key is one encryption key of a [KeyRing].
type Key struct {
	// ID is stored, in the clear, with every value that the key seals. It is
	// 1 to 255 bytes; a short one, such as "1", saves memory. Never give the
	// same ID to another secret.
	ID string
	// Secret comes from [NewSecret].
	Secret Secret
}

// Secret is 32 bytes of key material. It cannot be printed, logged,
// serialised or read back.
type Secret struct {
	// A function is the one thing that reflection cannot look into.
	reveal func() [secretSize]byte
}

// NewSecret copies 32 random bytes, such as those of "openssl rand 32".
// A password is not random enough.
func NewSecret(random []byte) (Secret, error) {
	if len(random) != secretSize {
		return Secret{}, fmt.Errorf("codec: a secret is %d bytes, not %d; decode it first if it is in hex or base64",
			secretSize, len(random))
	}
	secret := [secretSize]byte(random)
	if secret == [secretSize]byte{} {
		return Secret{}, errors.New("codec: the secret is all zeros; want random bytes")
	}
	return Secret{reveal: func() [secretSize]byte { return secret }}, nil
}

const redacted = "[redacted]"

// Format prints a placeholder, whatever the verb.
func (Secret) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, redacted) }

// LogValue logs a placeholder.
func (Secret) LogValue() slog.Value { return slog.StringValue(redacted) }
