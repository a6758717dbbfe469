package anchor

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"
)

// maxSigned has room for the largest key that is accepted, three times over.
const maxSigned = 8 << 10

// Signed is a browser's answer to a challenge: a JWT of the type dbsc+jwt, not yet verified.
type Signed struct {
	Challenge string

	algorithm string
	jwk       jwk
	digest    [sha256.Size]byte
	signature []byte
}

type jwk struct{ Kty, Crv, X, Y, N, E string }

// ParseSigned refuses every algorithm but ES256 and RS256.
func ParseSigned(jwt string) (s Signed, _ error) {
	if len(jwt) > maxSigned {
		return s, fmt.Errorf("the JWT has more than %d bytes", maxSigned)
	}
	parts := strings.Split(jwt, ".")
	if len(parts) != 3 {
		return s, errors.New("the JWT does not have three parts")
	}
	var header struct {
		Typ, Alg string
		Jwk      jwk
	}
	var claims struct{ Jti string }
	if json.Unmarshal(decode(parts[0]), &header) != nil || json.Unmarshal(decode(parts[1]), &claims) != nil {
		return s, errors.New("the JWT's header or claims are malformed")
	} else if header.Typ != "dbsc+jwt" || header.Alg != "ES256" && header.Alg != "RS256" {
		return s, errors.New("the JWT's typ must be dbsc+jwt, and its alg ES256 or RS256")
	}
	return Signed{claims.Jti, header.Alg, header.Jwk, sha256.Sum256([]byte(parts[0] + "." + parts[1])), decode(parts[2])}, nil
}

// decode returns nil for what is not base64url.
func decode(s string) []byte {
	b, err := text.DecodeString(s)
	if err != nil {
		return nil
	}
	return b
}

var errKey = errors.New("the JWT's jwk must be a key on P-256, or an RSA key of 2,048 to 4,096 bits")

// Key returns the public key that a registration brings, as text.
func (s Signed) Key() (string, error) {
	var key crypto.PublicKey
	switch k, n, e := s.jwk, new(big.Int).SetBytes(decode(s.jwk.N)), new(big.Int).SetBytes(decode(s.jwk.E)); {
	case k.Kty == "EC" && k.Crv == "P-256":
		point, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), slices.Concat([]byte{4}, decode(k.X), decode(k.Y)))
		if err != nil {
			return "", errKey
		}
		key = point
	case k.Kty == "RSA" && n.BitLen() >= 2048 && n.BitLen() <= 4096 && e.BitLen() < 32:
		key = &rsa.PublicKey{N: n, E: int(e.Int64())}
	default:
		return "", errKey
	}
	der, err := x509.MarshalPKIXPublicKey(key)
	return text.EncodeToString(der), err
}

// by reports whether a key of [Signed.Key] has made the signature.
func (s Signed) by(encoded string) bool {
	parsed, _ := x509.ParsePKIXPublicKey(decode(encoded))
	switch key := parsed.(type) {
	case *ecdsa.PublicKey:
		const half = 32
		return s.algorithm == "ES256" && len(s.signature) == 2*half &&
			ecdsa.Verify(key, s.digest[:], new(big.Int).SetBytes(s.signature[:half]), new(big.Int).SetBytes(s.signature[half:]))
	case *rsa.PublicKey:
		return s.algorithm == "RS256" && rsa.VerifyPKCS1v15(key, crypto.SHA256, s.digest[:], s.signature) == nil
	}
	return false
}
