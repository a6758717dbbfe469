package servicejwt

import (
	"cmp"
	"crypto"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/go-jose/go-jose/v4"

	"github.com/rollcall/rollcall/registry"
)

const (
	longestLifetime      = 5 * time.Minute
	maxKeys, maxAudience = 16, 256
)

// Config sets up a [Signer]. Give all instances the same.
type Config struct {
	// Keys are all published, and the first one signs. There may be 16. Required; see [ParseKeys].
	//
	// To rotate, add the new key last. A minute after every instance has it, move it to the front.
	// Five minutes after that, drop the old one.
	Keys []crypto.Signer
	// Issuer is the claim iss, which a service checks. Default: "rollcall".
	Issuer string
	// Lifetime is the longest that a token lasts, from two seconds to five minutes. Default: five minutes.
	Lifetime time.Duration
}

// Signer signs tokens, and publishes the keys. It is safe for concurrent use; make one and share it.
type Signer struct {
	cfg    Config
	signer jose.Signer
	keySet []byte
	signed cache
}

// New returns a Signer. It leaves nothing to close.
func New(cfg Config) (*Signer, error) {
	s := &Signer{cfg: Config{Issuer: cmp.Or(cfg.Issuer, "rollcall"), Lifetime: cmp.Or(cfg.Lifetime, longestLifetime)}}
	switch {
	case len(cfg.Keys) == 0 || len(cfg.Keys) > maxKeys:
		return nil, fmt.Errorf("servicejwt: there are %d keys; there must be 1 to %d", len(cfg.Keys), maxKeys)
	case s.cfg.Lifetime < 2*time.Second || s.cfg.Lifetime > longestLifetime:
		return nil, fmt.Errorf("servicejwt: Config.Lifetime is %v; it must be from 2s to %v", cfg.Lifetime, longestLifetime)
	}
	var set jose.JSONWebKeySet
	for i, key := range cfg.Keys {
		jwk, err := describe(key)
		if err == nil && i == 0 {
			s.signer, err = jose.NewSigner(jose.SigningKey{Algorithm: jose.SignatureAlgorithm(jwk.Algorithm), Key: jwk}, new(jose.SignerOptions).WithType("at+jwt"))
		}
		if err != nil {
			return nil, fmt.Errorf("servicejwt: key %d: %w", i+1, err)
		}
		if len(set.Key(jwk.KeyID)) == 0 { // verifiers refuse an ID that two keys have
			set.Keys = append(set.Keys, jwk.Public())
		}
	}
	var err error
	s.keySet, err = json.Marshal(set)
	return s, err
}

// ServeKeys answers with the public keys, as a JWK set. Anyone may see them.
func (s *Signer) ServeKeys(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/jwk-set+json")
	w.Header().Set("Cache-Control", "public, max-age=30")
	_, _ = w.Write(s.keySet) // fails only if the client has gone
}

// statement is what a token says, but for its times and its own ID.
type statement struct {
	Issuer          string       `json:"iss"`
	User            string       `json:"sub"`
	Audience        string       `json:"aud"`
	Client          string       `json:"client_id"`
	Conversation    registry.ID  `json:"sid"`
	Actor           *actor       `json:"act,omitempty"`
	AuthenticatedAt int64        `json:"auth_time,omitempty"`
	Methods         []string     `json:"amr,omitempty"`
	Roles           []string     `json:"roles"`
	Memberships     []membership `json:"memberships"`
}

type actor struct {
	User string `json:"sub"`
}

type membership struct {
	Type  string `json:"type"`
	Group string `json:"group"`
}

type claims struct {
	statement
	IssuedAt int64  `json:"iat"`
	Expires  int64  `json:"exp"`
	ID       string `json:"jti"`
}

// Sign returns a token that tells one service, the audience, whose a conversation is. It lasts no longer
// than the conversation would if it were not used again, or than the access token that opened it. If
// that leaves no time, the error is a [registry.ErrNotFound].
//
// The same token is returned until half of its time has passed, or what it says has changed. A role that is
// not UTF-8 is left out, and such a user ID is an error, as JSON would make it look like another.
func (s *Signer) Sign(c *registry.Conversation, audience string) (string, error) {
	said, err := s.describe(c, audience)
	if err != nil {
		return "", err
	}
	now := time.Now()
	expires := min(now.Add(s.cfg.Lifetime).Unix(), c.Expires.Unix(), cmp.Or(max(c.TokenExpires().Unix(), 0), c.Expires.Unix()))
	if expires <= now.Unix() {
		return "", fmt.Errorf("%w: the snapshot or its access token has ended, or does so within this second", registry.ErrNotFound)
	}
	key, _ := json.Marshal(said) // it has only strings and numbers
	return s.signed.get(key, now, expires, func() (string, error) {
		payload, _ := json.Marshal(claims{said, now.Unix(), expires, rand.Text()})
		signature, err := s.signer.Sign(payload)
		if err != nil {
			return "", fmt.Errorf("servicejwt: %w", err)
		}
		return signature.CompactSerialize()
	})
}

func (s *Signer) describe(c *registry.Conversation, audience string) (statement, error) {
	behind, impersonating := c.Actor()
	switch {
	case c.Anonymous() || c.Pending():
		return statement{}, fmt.Errorf("%w: only a user's login is signed for", registry.ErrNotFound)
	case audience == "" || len(audience) > maxAudience || !utf8.ValidString(audience):
		return statement{}, fmt.Errorf("servicejwt: the audience must be 1 to %d bytes of UTF-8", maxAudience)
	case !utf8.ValidString(c.Identity.UserID) || !utf8.ValidString(behind.UserID):
		return statement{}, errors.New("servicejwt: the user ID is not UTF-8")
	}
	notText := func(s string) bool { return !utf8.ValidString(s) }
	said := statement{
		Issuer: s.cfg.Issuer, User: c.Identity.UserID, Audience: audience, Client: "rollcall", Conversation: c.ID,
		AuthenticatedAt: max(c.AuthenticatedAt().Unix(), 0), Methods: slices.DeleteFunc(slices.Sorted(maps.Keys(c.Methods())), notText),
		Roles: slices.DeleteFunc(append([]string{}, c.Identity.Roles...), notText), Memberships: []membership{},
	}
	for _, m := range c.Identity.Memberships {
		if !notText(m.Type) && !notText(m.Group) {
			said.Memberships = append(said.Memberships, membership{m.Type, m.Group})
		}
	}
	if impersonating {
		said.Actor = &actor{behind.UserID}
	}
	return said, nil
}
