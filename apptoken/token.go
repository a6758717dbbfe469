package apptoken

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"strings"

	"github.com/rollcall/rollcall/registry"
)

var text = base64.RawURLEncoding.Strict()

// refreshToken is written as the conversation's ID, a dot, and its other fields in base64url. So whatever
// hides a conversation's tokens in a text hides it too, but it is too long to be one.
type refreshToken struct {
	conversation registry.ID
	// family is the same in all tokens that follow from one login, and proves that a token is one of them.
	family     [16]byte
	generation uint32
	own        [sha256.Size]byte
}

func newRefreshToken(id registry.ID) refreshToken {
	t := refreshToken{conversation: id}
	rand.Read(t.family[:])
	rand.Read(t.own[:])
	return t
}

func (t refreshToken) encode() registry.Token {
	secret := append(binary.BigEndian.AppendUint32(t.family[:], t.generation), t.own[:]...)
	return registry.Token(string(t.conversation) + "." + text.EncodeToString(secret))
}

func parse(token registry.Token) (t refreshToken, ok bool) {
	id, encoded, _ := strings.Cut(string(token), ".")
	if len(encoded) != text.EncodedLen(len(t.family)+4+len(t.own)) {
		return t, false
	}
	secret, err := text.DecodeString(encoded)
	if err != nil || text.EncodedLen(len(secret)) != len(encoded) { // the decoder passes over line breaks
		return t, false
	}
	return refreshToken{registry.ID(id), [16]byte(secret), binary.BigEndian.Uint32(secret[16:]), [sha256.Size]byte(secret[20:])}, true
}

const chainPrefix = "rollcall.refresh "

// chain returns the attribute that has the state of the token's family. Its name has a hash of the family,
// and of the conversation, as a login that replaces another may take its attributes.
func (t refreshToken) chain() registry.Attr[chain] {
	sum := sha256.Sum256(append(t.family[:], t.conversation...))
	return registry.Attr[chain](chainPrefix + text.EncodeToString(sum[:16]))
}

func (t refreshToken) hash() []byte {
	sum := sha256.Sum256([]byte(t.encode()))
	return sum[:16]
}

// link is what Redis keeps of one refresh token. All that follows from the token needs both it and the salt.
// So a repeat of a refresh gets the same answer, and neither the app nor a reader of Redis can work that out alone.
type link struct {
	Hash []byte `json:"h"`
	Salt []byte `json:"s"`
	// Address is that of the client that got the token.
	Address string `json:"a,omitempty"`
	// Overtaken is when a token from its answer was first used, in Unix milliseconds.
	Overtaken int64 `json:"o,omitempty"`
}

func newLink(t refreshToken, address string) link {
	l := link{Hash: t.hash(), Salt: make([]byte, 16), Address: shorten(address)}
	rand.Read(l.Salt)
	return l
}

func shorten(address string) string { return strings.ToValidUTF8(address[:min(len(address), 64)], "") }

func (l link) isOf(t refreshToken) bool { return hmac.Equal(l.Hash, t.hash()) }

func (l link) derive(purpose string, t refreshToken) []byte {
	mac := hmac.New(sha256.New, l.Salt)
	mac.Write([]byte(purpose + " " + string(t.encode())))
	return mac.Sum(nil)
}

func (l link) accessSecret(t refreshToken) string { return string(l.derive("access", t)) }

func (l link) successor(t refreshToken) refreshToken {
	return refreshToken{t.conversation, t.family, t.generation + 1, [sha256.Size]byte(l.derive("refresh", t))}
}
