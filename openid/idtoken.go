package openid

import (
	"context"
	"encoding/json"
	"slices"
	"strconv"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

const (
	// clockSkew is how far the clocks of the provider and of the instances may differ.
	clockSkew = time.Minute
	// The registry's limits on a conversation's methods.
	maxMethods, maxMethodBytes = 32, 1 << 10
)

// idToken is one that has been verified for an attempt.
type idToken struct {
	*oidc.IDToken
	raw       string
	claims    map[string]json.RawMessage
	sessionID string
	times     loginTimes
}

func (p *provider) verifyIDToken(ctx context.Context, raw string, a attempt) (*idToken, error) {
	verified, err := verify(ctx, p, raw, (*oidc.IDTokenVerifier).Verify)
	if err != nil {
		return nil, err
	}
	t := &idToken{IDToken: verified, raw: raw}
	var own struct {
		SessionID string      `json:"sid"`
		Party     string      `json:"azp"`
		AuthTime  json.Number `json:"auth_time"`
	}
	if t.Claims(&t.claims) != nil || t.Claims(&own) != nil {
		return nil, invalid("the ID token's sid, azp or auth_time is malformed")
	}
	t.sessionID, t.times.issuedAt = own.SessionID, t.IssuedAt.Unix()
	// The registry would take a time that is yet to come for now.
	if at, _ := own.AuthTime.Float64(); at > 0 && at <= float64(time.Now().Add(clockSkew).Unix()) {
		t.times.authTime = int64(at)
	}
	switch {
	case t.Nonce != a.nonce():
		return nil, invalid("the ID token's nonce is that of another login")
	case t.Subject == "" || t.times.issuedAt <= 0:
		return nil, invalid("the ID token has no sub or no iat")
	case (own.Party != "" || len(t.Audience) > 1) && own.Party != p.oauth.ClientID:
		return nil, invalid("the ID token's azp is %q, not this client", excerpt(own.Party))
	case a.maxAge == noMaxAge:
	case t.times.authTime == 0:
		return nil, invalid("max_age was asked for, and the ID token has no auth_time, or one in the future")
	case time.Unix(t.times.authTime, 0).Before(a.began.Add(-a.maxAge - clockSkew)):
		return nil, invalid("the ID token's auth_time is older than the max_age of %v", a.maxAge)
	}
	return t, nil
}

// proof says when and how the user authenticated. It leaves out the values of amr for which
// there is no room beside who's methods and those that the conversation has.
func (t *idToken) proof(who identity.Identity, had map[string]time.Time) []registry.Option {
	counted := map[string]bool{}
	for method := range had {
		counted[method] = true
	}
	for _, method := range who.Subject.Methods {
		counted[method] = true
	}
	amr, _ := stringsOf(t.claims["amr"]) // a malformed one proves nothing
	amr = slices.DeleteFunc(amr, func(method string) bool {
		if len(method) <= maxMethodBytes && len(counted) < maxMethods {
			counted[method] = true
		}
		return !counted[method]
	})
	var at time.Time // unknown
	if t.times.authTime != 0 {
		at = time.Unix(t.times.authTime, 0)
	}
	return []registry.Option{registry.AuthenticatedAt(at), registry.WithMethods(amr...)}
}

// loginTimes are an ID token's, in Unix seconds by the provider's clock. Zero is unknown.
type loginTimes struct{ issuedAt, authTime int64 }

func (t loginTimes) store(data map[string]string, n names) {
	data[n.issuedAt()], data[n.authTime()] = strconv.FormatInt(t.issuedAt, 10), strconv.FormatInt(t.authTime, 10)
}

func storedTimes(data map[string]string, n names) (t loginTimes) {
	t.issuedAt, _ = strconv.ParseInt(data[n.issuedAt()], 10, 64)
	t.authTime, _ = strconv.ParseInt(data[n.authTime()], 10, 64)
	return t
}
