package openid

import (
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"
)

// claimSet is a JSON object.
type claimSet map[string]json.RawMessage

// at returns the claim with a name or, failing that, at a path with dots; or nil. A step of the
// path may have dots of its own.
func (set claimSet) at(name string) json.RawMessage {
	if value := set[name]; value != nil && string(value) != "null" && name != "" {
		return value
	}
	for i, c := range name {
		var inner claimSet
		if c == '.' && json.Unmarshal(set[name[:i]], &inner) == nil {
			if value := inner.at(name[i+1:]); value != nil {
				return value
			}
		}
	}
	return nil
}

func (set claimSet) text(name string) (text string) {
	_ = json.Unmarshal(set.at(name), &text) // anything else is none
	return text
}

// sources are what the provider has said of one user, by origin. One that was not asked, or did not answer, is nil.
type sources []claimSet

// origin is a place for claims. The numbers are stored.
type origin int

const (
	fromIDToken origin = iota
	fromAccessToken
	fromUserinfo
)

func (o origin) String() string { return [...]string{"ID token", "access token", "userinfo"}[o] }

// origins leaves out the names that are nowhere.
func (all sources) origins(names []string) map[string]origin {
	found := map[string]origin{}
	for _, name := range names {
		if i := slices.IndexFunc(all, func(set claimSet) bool { return set.at(name) != nil }); i >= 0 {
			found[name] = origin(i)
		}
	}
	return found
}

func (all sources) at(name string) json.RawMessage {
	for _, set := range all {
		if value := set.at(name); value != nil {
			return value
		}
	}
	return nil
}

func (all sources) lack(names []string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return name != "" && all.at(name) == nil })
}

// names lists the claims, for an operator who looks for the right one.
func (all sources) names() string {
	merged := claimSet{}
	for _, set := range all {
		maps.Copy(merged, set)
	}
	return excerpt(strings.Join(slices.Sorted(maps.Keys(merged)), " "))
}

// decode lets an earlier source overwrite what a later one has said.
func (all sources) decode(v any) error {
	merged := claimSet{}
	for _, set := range slices.Backward(all) {
		maps.Copy(merged, set)
	}
	if email, _ := all.verifiedEmail(); email != all[0].text("email") && all[0].at("email") != nil && all[0].at("email_verified") == nil {
		delete(merged, "email_verified") // it is about another address
	}
	text, err := json.Marshal(merged)
	if err != nil {
		return err
	}
	return json.Unmarshal(text, v)
}

// verifiedEmail returns the address that the provider vouches for, and where it has said so; or "".
func (all sources) verifiedEmail() (string, claimSet) {
	for _, set := range all {
		for _, name := range []string{"email_verified", "xms_edov"} { // the second is Entra's
			switch strings.Trim(string(set.at(name)), `"`) {
			case "":
			case "true", "1":
				return set.text("email"), set
			default:
				return "", nil
			}
		}
	}
	return "", nil
}

// gather looks beyond the ID token for as long as one of the wanted claims is missing.
func (p *provider) gather(ctx context.Context, t *idToken, wanted []string) (all sources, refusal, err error) {
	all = sources{fromIDToken: t.claims, fromUserinfo: nil}
	if all.lack(wanted) && p.rolesInAccessToken {
		var set claimSet
		access, err := p.verify(ctx, t.answer.AccessToken, oidc.Config{SkipClientIDCheck: true})
		if err == nil && access.Subject == t.Subject && access.Claims(&set) == nil && set.text("azp") == p.oauth.ClientID {
			all[fromAccessToken] = set
		}
	}
	if !all.lack(wanted) || p.UserInfoURL == "" {
		return all, nil, nil
	}
	var set claimSet
	info, err := p.found.UserInfo(oidc.ClientContext(ctx, p.client), oauth2.StaticTokenSource(&oauth2.Token{AccessToken: t.answer.AccessToken}))
	if err == nil {
		err = info.Claims(&set)
	}
	switch {
	case err == nil && info.Subject == t.Subject:
		all[fromUserinfo] = set
		return all, nil, nil
	case err == nil:
		return nil, nil, invalid("the userinfo is about another subject than the ID token")
	}
	// The text of a refusal is its status and then its body, which may repeat the token.
	if status, _, _ := strings.Cut(err.Error(), ":"); strings.HasPrefix(status, "4") && !strings.HasPrefix(status, "429") {
		return all, errors.New("userinfo answered " + excerpt(status)), nil
	}
	return nil, nil, unavailable("a configured claim is not in the ID token, and userinfo failed", errors.New(strings.ReplaceAll(err.Error(), t.answer.AccessToken, "TOKEN")))
}
