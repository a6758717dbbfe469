package codec

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
)

// A sealed value, in a form that never changes:
//
//	version (1) | length of ID (1) | ID | salt (12) | nonce (12) | ciphertext | tag (16)
//
// Everything before the nonce is the header. HKDF-Expand with SHA-256 turns
// the secret and sealLabel + header into the AES-256-GCM key, which also
// authenticates the header. Salt and nonce are both random: a nonce alone
// would be safe for only 2^32 values a key.
const (
	sealVersion = 1
	sealLabel   = "rollcall seal"
	saltSize    = 12
	gcmOverhead = 12 + 16 // nonce and tag
)

var (
	// ErrUnknownKey means that a value was sealed by a key that is not in the ring.
	ErrUnknownKey = errors.New("codec: value is sealed with a key that is not in the key ring")

	errNotSealed = errors.New("codec: value is not sealed, or is cut short")
	errForged    = errors.New("codec: sealed value does not open: it was changed or moved, or its key's ID now names another secret")
)

// KeyRing encrypts and authenticates values with AES-256-GCM. It seals with one
// key and opens with any of its keys, and there is no practical limit on how
// many values a key may seal. It is safe for concurrent use.
//
// To rotate, give every instance the new key as an older one; then make it
// current; and drop the old key once nothing that it sealed is left.
type KeyRing struct {
	current string
	secrets map[string]Secret
}

// NewKeyRing returns a ring that seals with current and also opens what the
// older keys sealed.
func NewKeyRing(current Key, older ...Key) (*KeyRing, error) {
	r := &KeyRing{current: current.ID, secrets: make(map[string]Secret)}
	for _, key := range append([]Key{current}, older...) {
		switch _, taken := r.secrets[key.ID]; {
		case key.ID == "" || len(key.ID) > math.MaxUint8:
			return nil, fmt.Errorf("codec: Key.ID is %d bytes; want 1 to %d", len(key.ID), math.MaxUint8)
		case key.Secret.reveal == nil:
			return nil, fmt.Errorf("codec: key %q has no Secret; make one with NewSecret", key.ID)
		case taken:
			return nil, fmt.Errorf("codec: two keys have the ID %q", key.ID)
		}
		r.secrets[key.ID] = key.Secret
	}
	return r, nil
}

// Seal encrypts plaintext with the current key. binding says where the value
// belongs: it is not stored, and Open must be given the same. The result is
// longer than plaintext by 42 bytes and the key's ID.
//
// Seal panics on a KeyRing that did not come from [NewKeyRing].
func (r *KeyRing) Seal(plaintext, binding []byte) []byte {
	secret, ok := r.secrets[r.current]
	if !ok {
		panic("codec: Seal on a KeyRing that did not come from NewKeyRing")
	}
	size := 2 + len(r.current) + saltSize
	header := make([]byte, size, size+len(plaintext)+gcmOverhead)
	header[0], header[1] = sealVersion, byte(len(r.current))
	copy(header[2:], r.current)
	_, _ = rand.Read(header[size-saltSize:]) // never fails
	return secret.cipherFor(header).Seal(header, nil, plaintext, binding)
}

// Open decrypts what Seal returned for the same binding. The error is
// [ErrUnknownKey] if the ring lacks the key that sealed it.
func (r *KeyRing) Open(sealed, binding []byte) ([]byte, error) {
	if len(sealed) < 2 {
		return nil, errNotSealed
	}
	if sealed[0] != sealVersion {
		return nil, errors.New("codec: value is not sealed, or was sealed by a newer release")
	}
	size := 2 + int(sealed[1]) + saltSize
	if len(sealed) < size+gcmOverhead {
		return nil, errNotSealed
	}
	id := sealed[2 : size-saltSize]
	secret, ok := r.secrets[string(id)]
	if !ok {
		return nil, fmt.Errorf("%w: ID %q", ErrUnknownKey, id)
	}
	plaintext, err := secret.cipherFor(sealed[:size]).Open(nil, nil, sealed[size:], binding)
	if err != nil {
		return nil, errForged
	}
	return plaintext, nil
}

// cipherFor returns the cipher for values with this header.
func (s Secret) cipherFor(header []byte) cipher.AEAD {
	secret := s.reveal()
	key := must(hkdf.Expand(sha256.New, secret[:], sealLabel+string(header), secretSize))
	return must(cipher.NewGCMWithRandomNonce(must(aes.NewCipher(key))))
}

// must is for calls that fail only on sizes, which are constants here.
func must[T any](v T, err error) T {
	if err != nil {
		panic("codec: " + err.Error())
	}
	return v
}
