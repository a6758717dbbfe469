// Package record defines what Rollcall stores in Redis: the names of keys, and a
// conversation's header, body and attributes. Nothing here talks to Redis.
// docs/architecture.md describes the format.
package record

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"encoding/hex"
	"strconv"
	"strings"
)

const (
	// Shards is the number of hash tags that the keys are spread over.
	Shards = 256
	// IDLength is the length of every ID.
	IDLength = 18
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
	if len(s) != IDLength || hexDigits[s[0]] < 0 || hexDigits[s[1]] < 0 {
		return "", false
	}
	for _, c := range []byte(s[2:]) {
		if !isText[c] {
			return "", false
		}
	}
	return ID(s), true
}

// isText is a table, as a processor cannot predict comparisons of random characters.
var isText = func() (is [256]bool) {
	for _, c := range []byte("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_") {
		is[c] = true
	}
	return is
}()

var hexDigits = func() (values [256]int8) {
	for c := range values {
		values[c] = int8(strings.IndexByte("0123456789abcdef", byte(c)))
	}
	return values
}()

// Shard returns the shard that holds the conversation.
func (id ID) Shard() uint8 { return uint8(hexDigits[id[0]])<<4 | uint8(hexDigits[id[1]]) }

// Ref is a conversation and its user, who is empty if it is anonymous.
type Ref struct {
	ID   ID
	User string
}

// Digest stands in Redis for a name that must not be stored as it is: the first 192
// bits of its SHA-256, as text.
type Digest string

// DigestOf returns the digest of a name. The name starts with its kind, such as "key:",
// so that names of different kinds never share a digest.
func DigestOf(name string) Digest {
	sum := sha256.Sum256([]byte(name))
	return Digest(text.EncodeToString(sum[:24]))
}

// KeyDigest returns the digest of a caller's key.
func KeyDigest(key string) Digest { return DigestOf("key:" + key) }

// DigestFor returns the digest of a name that means something only for one user.
func DigestFor(kind, user, name string) Digest {
	return DigestOf(kind + ":" + strconv.Itoa(len(user)) + " " + user + name)
}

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
