package openid

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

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
	answer    *oauth2.Token // of the token endpoint
	claims    claimSet
	sessionID string
	times     loginTimes
}

// verifyIDToken takes the tokens that were asked for at the time given.
func (p *provider) verifyIDToken(ctx context.Context, tokens *oauth2.Token, a attempt, asked time.Time) (*idToken, error) {
	raw, _ := tokens.Extra("id_token").(string)
	verified, err := p.verify(ctx, raw, oidc.Config{})
	if err != nil {
		return nil, err
	}
	t := &idToken{IDToken: verified, raw: raw, answer: tokens}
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
		t.times.provedAfter = asked.Add(-t.age() - time.Second).UnixMilli()
	}
	if a.maxAge == 0 && t.authenticatedFor(a) { // the provider's times are in seconds, and the doubt is then in the user's favour
		t.times.provedAfter = time.Now().Add(time.Second - t.age()).UnixMilli()
	} else if a.maxAge == 0 && t.times.authTime == 0 && !p.tellsAuthTime() { // it has been asked, and no more can be done
		t.times.provedAfter = time.Now().Add(clockSkew).UnixMilli()
	}
	switch {
	case t.Nonce != a.nonce():
		return nil, invalid("the ID token's nonce is that of another login")
	case t.Subject == "" || t.times.issuedAt <= 0:
		return nil, invalid("the ID token has no sub or no iat")
	case (own.Party != "" || len(t.Audience) > 1) && own.Party != p.oauth.ClientID:
		return nil, invalid("the ID token's azp is %q, not this client", excerpt(own.Party))
	}
	return t, nil
}

// age is how long before the token's issue the user authenticated. Both times are the provider's,
// so its clock may be off.
func (t *idToken) age() time.Duration {
	return time.Duration(min(max(t.times.issuedAt-t.times.authTime, 0), int64(longestMaxAge/time.Second)+1)) * time.Second
}

// authenticatedFor reports whether the user authenticated within the attempt's max_age.
func (t *idToken) authenticatedFor(a attempt) bool {
	return t.times.authTime != 0 && t.age() <= time.Since(a.began)+a.maxAge+time.Second
}

func (t *idToken) checkAge(a attempt) error {
	switch {
	case !a.needsProof || t.authenticatedFor(a):
		return nil
	case t.times.authTime == 0:
		return fmt.Errorf("%w: max_age was asked for, and the ID token has no auth_time, or one in the future; have the provider add that claim, or ask for no recent login", errUnproved)
	}
	return fmt.Errorf("%w: the provider did not heed the max_age of %v, as the user authenticated %v earlier", errUnproved, a.maxAge, t.age())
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

// loginTimes are an ID token's. Zero is unknown.
type loginTimes struct {
	issuedAt, authTime int64 // in Unix seconds by the provider's clock
	// provedAfter is a time after which the user authenticated, in milliseconds by an instance's clock.
	provedAfter int64
}

func (t *loginTimes) byKey(n names) map[string]*int64 {
	return map[string]*int64{n.issuedAt(): &t.issuedAt, n.authTime(): &t.authTime, n.provedAfter(): &t.provedAfter}
}

func (t *loginTimes) store(data map[string]string, n names) {
	for key, at := range t.byKey(n) {
		data[key] = strconv.FormatInt(*at, 10)
	}
}

func storedTimes(data map[string]string, n names) (t loginTimes) {
	for key, at := range t.byKey(n) {
		*at, _ = strconv.ParseInt(data[key], 10, 64)
	}
	return t
}
