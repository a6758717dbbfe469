package openid

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
)

// Claims is the credential that [Config.Chain] gets: what the provider says of a user. A module of
// your own finds it with [identity.FindCredential].
type Claims struct {
	// Issuer and Subject together name the user, for good.
	Issuer, Subject string
	// Identity is what [Config.UserClaim], RolesClaim and GroupsClaim make of the claims.
	Identity identity.Identity
	// Domain is that of the user's email, in lower case, if the provider has verified it; at
	// Google, only if that domain manages the account, or is gmail.com. It needs the scope "email", and for some
	// providers "email_verified" in [Config.ExtraClaims].
	Domain string

	sources sources
	origins map[string]origin // of the configured claims
}

// CredentialKind returns "openid".
func (Claims) CredentialKind() string { return "openid" }

// Decode reads all claims into v, those of userinfo too if that was asked, as [json.Unmarshal] does.
func (c Claims) Decode(v any) error {
	if c.sources == nil {
		return errors.New("openid: the Claims did not come from an ID token")
	}
	return c.sources.decode(v)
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

var errNotThere = errors.New("lacks it too, or there is none")

// claims asks the provider for the configured claims that the ID token lacks.
func (c *Client) claims(ctx context.Context, p *provider, t *idToken) (Claims, error) {
	userClaim := cmp.Or(c.cfg.UserClaim, "sub")
	wanted := append([]string{userClaim, c.cfg.RolesClaim, c.cfg.GroupsClaim}, c.cfg.ExtraClaims...)
	if userClaim == "email" {
		wanted = append(wanted, "email_verified")
	}
	if t.claims.at("xms_edov") != nil {
		wanted = slices.DeleteFunc(wanted, func(name string) bool { return name == "email_verified" })
	}
	all, refusal, err := p.gather(ctx, t, wanted)
	if err != nil {
		return Claims{}, err
	}
	for _, name := range wanted {
		if name == "" || all.at(name) != nil {
			continue
		} else if t.claims.at("_claim_names."+name) != nil || name == "groups" && t.claims.at("hasgroups") != nil {
			return Claims{}, fmt.Errorf("%w: the provider left out %q, as the user has too many (an overage); have it send only the groups that are assigned to the app, or use app roles", errOverage, name)
		}
		c.logger.WarnContext(ctx, "openid: a configured claim is missing; unless the user has none, check its name, the scopes and the provider's mapping",
			"issuer", c.cfg.Issuer, "claim", name, "present", all.names(), "userinfo", cmp.Or(refusal, errNotThere))
	}

	claims := Claims{Issuer: c.cfg.Issuer, Subject: t.Subject, sources: all, origins: all.origins(wanted)}
	email, vouched := all.verifiedEmail()
	if at := strings.LastIndex(email, "@"); at > 0 {
		domain := asciiLower(email[at+1:])
		if !p.hostedDomains || asciiLower(vouched.text("hd")) == domain || domain == "gmail.com" {
			claims.Domain = domain
		}
	}
	if json.Unmarshal(all.at(userClaim), &claims.Identity.UserID) != nil || claims.Identity.UserID == "" {
		return Claims{}, invalid("the provider has no text in %q, the UserClaim", userClaim)
	} else if userClaim == "email" && email != claims.Identity.UserID {
		return Claims{}, invalid("the UserClaim is email, and email_verified is not true")
	}
	var ok bool
	if claims.Identity.Roles, ok = namesIn(all.at(c.cfg.RolesClaim)); !ok {
		return Claims{}, invalid("%q, the RolesClaim, is neither text nor a list of texts", c.cfg.RolesClaim)
	}
	groups, ok := namesIn(all.at(c.cfg.GroupsClaim))
	if !ok {
		return Claims{}, invalid("%q, the GroupsClaim, is neither text nor a list of texts", c.cfg.GroupsClaim)
	}
	for _, group := range groups {
		claims.Identity.Memberships = append(claims.Identity.Memberships, identity.Membership{Type: "member", Group: "/" + strings.TrimPrefix(group, "/")})
	}
	return claims, nil
}

// asciiLower leaves other letters alone, as the Kelvin sign would otherwise become a k.
func asciiLower(s string) string {
	return strings.Map(func(c rune) rune {
		if c < unicode.MaxASCII {
			return unicode.ToLower(c)
		}
		return c
	}, s)
}

// namesIn is stringsOf, and also reads Zitadel's form: {"ROLE": {"ORGANISATION": "DOMAIN"}}, or a list of those.
func namesIn(claim json.RawMessage) (names []string, ok bool) {
	if names, ok = stringsOf(claim); ok {
		return names, true
	}
	grants := make([]map[string]map[string]string, 1)
	if json.Unmarshal(claim, &grants[0]) != nil && json.Unmarshal(claim, &grants) != nil {
		return nil, false
	}
	for _, grant := range grants {
		names = append(names, slices.Sorted(maps.Keys(grant))...)
	}
	return names, true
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
