// Package format owns, on the Go side, the form of tokens and of all that is
// stored in Redis. lua/lib/format in package store is its counterpart, and
// docs/architecture.md describes both. Nothing here talks to Redis.
package format

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"strings"
)

const (
	// Shards is the number of hash tags that the keys are spread over.
	Shards = 256
	// IDLength is the length of every ID.
	IDLength = 18
	// TokenPattern finds a token in a text, even cut short. Its group is the ID.
	TokenPattern = `([0-9a-f]{2}[\w-]{16})\.[\w-]{20,}`

	tokenLength = IDLength + len(".") + 43
)

var text = base64.RawURLEncoding

// Random returns 96 random bits as text.
func Random() string {
	var b [12]byte
	rand.Read(b[:])
	return text.EncodeToString(b[:])
}

// ShardOf returns the shard of a user.
func ShardOf(user string) uint8 { return sha256.Sum256([]byte(user))[0] }

// ID names a conversation: its shard in two hex digits, then 96 random bits.
// Every ID must come from [NewID] or [ParseID].
type ID string

// NewID returns a fresh ID in the user's shard, or in any shard if user is empty.
func NewID(user string) ID {
	random := Random()
	if user == "" {
		user = random
	}
	return ID(hex.EncodeToString([]byte{ShardOf(user)}) + random)
}

// ParseID reports whether s has the form of an ID.
func ParseID(s string) (ID, bool) {
	if len(s) != IDLength || hexDigit(s[0]) < 0 || hexDigit(s[1]) < 0 {
		return "", false
	}
	for _, c := range []byte(s[2:]) {
		if (c < 'a' || c > 'z') && (c < 'A' || c > 'Z') && (c < '0' || c > '9') && c != '-' && c != '_' {
			return "", false
		}
	}
	return ID(s), true
}

func hexDigit(c byte) int { return strings.IndexByte("0123456789abcdef", c) }

// Shard returns the shard that holds the conversation.
func (id ID) Shard() uint8 { return uint8(hexDigit(id[0])<<4 | hexDigit(id[1])) }

// Ref is a conversation and its user, who is empty if it is anonymous.
type Ref struct {
	ID   ID
	User string
}

// NewToken returns id, a dot and 256 random bits.
func NewToken(id ID) string {
	var secret [32]byte
	rand.Read(secret[:])
	return string(id) + "." + text.EncodeToString(secret[:])
}

// TokenID returns the conversation that a token claims to open.
func TokenID(token string) (ID, bool) {
	if len(token) != tokenLength || token[IDLength] != '.' {
		return "", false
	}
	return ParseID(token[:IDLength])
}

// Digest stands in Redis for a token or a caller's key: the first 192 bits of
// its SHA-256, as text.
type Digest string

// TokenDigest returns the digest of a token.
func TokenDigest(token string) Digest {
	var in [64]byte
	sum := sha256.Sum256(append(in[:0], token...))
	var out [32]byte
	text.Encode(out[:], sum[:24])
	return Digest(out[:])
}

// KeyDigest keeps keys apart from tokens, should a token be used as a key.
func KeyDigest(key string) Digest { return TokenDigest("key:" + key) }
