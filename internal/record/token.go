package record

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
)

// A token is its conversation's ID, a dot, and 43 random characters. The first 21 are a secret
// that the token passes on to its successors, which makes them one family. The other 22
// are its own.
const (
	tokenLength  = IDLength + len(".") + 43
	familyLength = tokenLength - 22

	// TokenPattern finds a token in a text, even cut short. Its group is the ID.
	TokenPattern = `([0-9a-f]{2}[\w-]{16})\.[\w-]{20,}`
)

// NewToken returns the first token of a family.
func NewToken(id ID) string {
	var secret [32]byte
	rand.Read(secret[:])
	return string(id) + "." + text.EncodeToString(secret[:])
}

// nextToken returns a further token of the same family.
func nextToken(token string) string {
	var own [16]byte
	rand.Read(own[:])
	return token[:familyLength] + text.EncodeToString(own[:])
}

// TokenID returns the conversation that a token claims to open.
func TokenID(token string) (ID, bool) {
	if len(token) != tokenLength || token[IDLength] != '.' {
		return "", false
	}
	return ParseID(token[:IDLength])
}

// Hash stands in Redis for a token or a family: the first 128 bits of its SHA-256.
type Hash [16]byte

// HashOf returns the hash of a token.
func HashOf(token string) Hash {
	var in [64]byte
	sum := sha256.Sum256(append(in[:0], token...))
	return Hash(sum[:])
}

func familyOf(token string) Hash { return HashOf(token[:min(len(token), familyLength)]) }

func (h Hash) equal(other Hash) bool { return subtle.ConstantTimeCompare(h[:], other[:]) == 1 }

// Text returns the hash as a word.
func (h Hash) Text() string { return text.EncodeToString(h[:]) }

// ParseHash reads what [Hash.Text] returned, or the [Digest] of a token.
func ParseHash(word string) (Hash, bool) {
	sum, err := text.DecodeString(word)
	if err != nil || len(sum) < len(Hash{}) {
		return Hash{}, false
	}
	return Hash(sum), true
}
