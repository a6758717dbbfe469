package servicejwt

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/go-jose/go-jose/v4"
)

// ParseKeys returns the private keys in a PEM text, in their order. No error quotes any of it.
func ParseKeys(text string) (keys []crypto.Signer, _ error) {
	rest, blocks := []byte(text), 0
	for {
		var block *pem.Block
		if block, rest = pem.Decode(rest); block == nil {
			break
		}
		if blocks++; block.Type == "EC PARAMETERS" { // "openssl ecparam" writes them before the key
			continue
		}
		key, err := parseKey(block)
		if err != nil {
			return nil, fmt.Errorf("servicejwt: key %d: %w", len(keys)+1, err)
		}
		keys = append(keys, key)
	}
	// The decoder passes over a damaged block, and the wrong key would then sign.
	if len(keys) == 0 || strings.Count(text, "-BEGIN") != blocks || strings.Count(text, "-END") != blocks {
		return nil, errors.New(`servicejwt: a key is missing or damaged; each needs lines of its own, not indented, from "-----BEGIN PRIVATE KEY-----" to "-----END PRIVATE KEY-----"`)
	}
	return keys, nil
}

func parseKey(block *pem.Block) (crypto.Signer, error) {
	var key crypto.PrivateKey
	var err error
	switch {
	case strings.Contains(block.Type+block.Headers["Proc-Type"], "ENCRYPTED"):
		return nil, errors.New(`it has a passphrase; remove that with "openssl pkey"`)
	case block.Type == "PRIVATE KEY":
		key, err = x509.ParsePKCS8PrivateKey(block.Bytes)
	case block.Type == "RSA PRIVATE KEY":
		key, err = x509.ParsePKCS1PrivateKey(block.Bytes)
	case block.Type == "EC PRIVATE KEY":
		key, err = x509.ParseECPrivateKey(block.Bytes)
	default:
		return nil, fmt.Errorf(`it is a %.40q; give a private key, as from "openssl genpkey -algorithm RSA"`, block.Type)
	}
	if signer, ok := key.(crypto.Signer); ok && err == nil {
		return signer, nil
	}
	return nil, errKind
}

var errKind = errors.New("it must be an RSA key of 2,048 to 8,192 bits, or one for P-256, P-384 or Ed25519")

// describe returns a key as a JWK, whose ID is the same on every instance.
func describe(key crypto.Signer) (jwk jose.JSONWebKey, _ error) {
	jwk = jose.JSONWebKey{Key: key, Use: "sig"}
	switch key := key.(type) {
	case *rsa.PrivateKey:
		if bits := key.N.BitLen(); bits >= 2048 && bits <= 8192 {
			jwk.Algorithm = string(jose.RS256)
		}
	case *ecdsa.PrivateKey:
		jwk.Algorithm = string(map[elliptic.Curve]jose.SignatureAlgorithm{elliptic.P256(): jose.ES256, elliptic.P384(): jose.ES384}[key.Curve])
	case ed25519.PrivateKey:
		jwk.Algorithm = string(jose.EdDSA)
	}
	if jwk.Algorithm == "" {
		return jwk, errKind
	}
	thumbprint, err := jwk.Thumbprint(crypto.SHA256)
	jwk.KeyID = base64.RawURLEncoding.EncodeToString(thumbprint)
	return jwk, err
}
