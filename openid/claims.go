package openid

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
)

// Claims is the credential that [Config.Chain] gets: what a verified ID token says. A module of
// your own finds it with [identity.FindCredential].
type Claims struct {
	// Issuer and Subject together name the user, for good.
	Issuer, Subject string
	// Identity is what [Config.UserClaim], RolesClaim and GroupsClaim make of the token.
	Identity identity.Identity

	decode func(any) error
}

// CredentialKind returns "openid".
func (Claims) CredentialKind() string { return "openid" }

// Decode reads all of the token's claims into v, as [json.Unmarshal] does.
func (c Claims) Decode(v any) error {
	if c.decode == nil {
		return errors.New("openid: the Claims did not come from an ID token")
	}
	return c.decode(v)
}

// Identify is a [login.Func] for a provider that has the last word: the user is
// [Claims.Identity], with its roles and memberships. It is the default [Config.Chain]; name it
// there to add modules beside it. To let a directory decide, use [Vouch] in its place.
func Identify(_ context.Context, a *login.Attempt) error {
	claims, ok := identity.FindCredential[Claims](a.Credentials)
	if !ok {
		return identity.ErrInvalidCredentials
	}
	return a.Identify(claims.Identity)
}

// Vouch is a [login.Func] for an app with a directory of its own. It vouches for the user ID of
// [Claims.Identity] to a [login.IdentitySet] after it, which decides whether they may come in,
// and with which roles.
func Vouch(_ context.Context, a *login.Attempt) error {
	claims, ok := identity.FindCredential[Claims](a.Credentials)
	if !ok {
		return identity.ErrInvalidCredentials
	}
	a.Vouch(claims.Identity.UserID)
	return nil
}

func (cfg Config) claims(t *idToken) (Claims, error) {
	c, userClaim := Claims{Issuer: cfg.Issuer, Subject: t.Subject, decode: t.Claims}, cmp.Or(cfg.UserClaim, "sub")
	if json.Unmarshal(claimAt(t.claims, userClaim), &c.Identity.UserID) != nil || c.Identity.UserID == "" {
		return Claims{}, invalid("the ID token has no text in %q, the UserClaim", userClaim)
	}
	if verified := string(t.claims["email_verified"]); userClaim == "email" && verified != `true` && verified != `"true"` {
		return Claims{}, invalid("the UserClaim is email, and the ID token's email_verified is not true")
	}
	var ok bool
	if c.Identity.Roles, ok = stringsOf(claimAt(t.claims, cfg.RolesClaim)); !ok {
		return Claims{}, invalid("%q, the RolesClaim, is neither text nor a list of texts", cfg.RolesClaim)
	}
	groups, ok := stringsOf(claimAt(t.claims, cfg.GroupsClaim))
	if !ok {
		return Claims{}, invalid("%q, the GroupsClaim, is neither text nor a list of texts", cfg.GroupsClaim)
	}
	for _, group := range groups {
		c.Identity.Memberships = append(c.Identity.Memberships, identity.Membership{Type: "member", Group: "/" + strings.TrimPrefix(group, "/")})
	}
	return c, nil
}

// claimAt returns the claim with a name or, failing that, at a path with dots; or nil.
func claimAt(claims map[string]json.RawMessage, name string) json.RawMessage {
	if value, ok := claims[name]; ok && name != "" {
		return value
	}
	var inner map[string]json.RawMessage
	if first, rest, ok := strings.Cut(name, "."); ok && json.Unmarshal(claims[first], &inner) == nil {
		return claimAt(inner, rest)
	}
	return nil
}

// stringsOf reads a claim that is absent, one text or a list of them, and leaves out the empty ones.
func stringsOf(claim json.RawMessage) (list []string, ok bool) {
	var one string
	if json.Unmarshal(claim, &one) == nil {
		list = []string{one}
	} else if claim != nil && json.Unmarshal(claim, &list) != nil {
		return nil, false
	}
	return slices.DeleteFunc(list, func(s string) bool { return s == "" }), true
}
