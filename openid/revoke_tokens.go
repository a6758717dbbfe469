package openid

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/oauth2"

	"github.com/rollcall/rollcall/registry"
)

// RevokeTokens revokes at the provider the tokens that an ended conversation has kept, as RFC 7009 says. With
// [Config.KeepTokens], call it from a listener's Logout for every end, and return its error so that it is tried again.
//
// A provider may revoke all tokens of its session with one. So while another of the user's conversations
// shares that session, the tokens pass to it, and are revoked at its end.
func (c *Client) RevokeTokens(ctx context.Context, e registry.Ended) error {
	kept, ok, err := c.names.tokens().Get(e.Conversation)
	if !ok {
		return err
	}
	p, err := c.discovery.provider(ctx)
	if err != nil {
		return err
	}
	return c.release(ctx, p, e.Conversation, e.Reason, append(kept.Earlier, kept.InUse)...)
}

// release revokes the grants of a conversation that has ended, or passes them on.
func (c *Client) release(ctx context.Context, p *provider, ended *registry.Conversation, why registry.Reason, grants ...grant) error {
	if p.RevocationURL == "" {
		return nil
	} else if passed, err := c.passOn(ctx, p, ended, why, grants); passed || err != nil {
		return err
	}
	for _, g := range slices.Backward(grants) {
		if err := p.revoke(ctx, g); err != nil {
			return err
		}
	}
	return nil
}

func (c *Client) passOn(ctx context.Context, p *provider, ended *registry.Conversation, why registry.Reason, grants []grant) (bool, error) {
	if why == registry.ReasonStolen { // the thief may have fetched them
		return false, nil
	}
	starting := func(prefix string) []string {
		return slices.DeleteFunc(ended.Tags(), func(tag string) bool { return !strings.HasPrefix(tag, prefix) })
	}
	shared := starting(c.names.sessionTags())
	// Without a sid, any later login may be the same browser's, unless somebody has ended this conversation on purpose.
	if p.revokesUser || len(shared) == 0 && why != registry.ReasonLogout && why != registry.ReasonRevoked {
		shared = starting(c.names.subjectTags())
	}
	others, err := c.conversations.List(ctx, ended.Identity.UserID)
	if errors.Is(err, registry.ErrUnavailable) {
		return false, err
	}
	for _, other := range slices.Backward(others) {
		if !slices.ContainsFunc(shared, func(tag string) bool { return hasTags(other, tag) }) {
			continue
		}
		_, err := c.names.tokens().Update(ctx, other, func(k keptTokens) (keptTokens, error) { return k.andEarlier(grants...), nil })
		if !errors.Is(err, registry.ErrNotFound) {
			return true, err
		}
	}
	return false, nil
}

func (p *provider) revoke(ctx context.Context, g grant) error {
	return cmp.Or(p.revokeToken(ctx, g.Refresh, "refresh_token"), p.revokeToken(ctx, g.Access, "access_token"))
}

func (p *provider) revokeToken(ctx context.Context, token, kind string) error {
	if token == "" {
		return nil
	}
	form, inHeader := url.Values{"token": {token}, "token_type_hint": {kind}}, p.oauth.Endpoint.AuthStyle == oauth2.AuthStyleInHeader
	if !inHeader {
		form.Set("client_id", p.oauth.ClientID)
	}
	if !inHeader && p.oauth.ClientSecret != "" {
		form.Set("client_secret", p.oauth.ClientSecret)
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, p.RevocationURL, strings.NewReader(form.Encode()))
	if err != nil {
		return err
	}
	if r.Header.Set("Content-Type", "application/x-www-form-urlencoded"); inHeader {
		r.SetBasicAuth(url.QueryEscape(p.oauth.ClientID), url.QueryEscape(p.oauth.ClientSecret))
	}
	answer, err := p.client.Do(r)
	if err != nil {
		return unavailable("the revocation endpoint failed", err)
	}
	defer answer.Body.Close()
	var refusal struct {
		Code string `json:"error"`
	}
	_ = json.NewDecoder(answer.Body).Decode(&refusal) // a success has no body
	// Some providers refuse a token that is dead already, or all access tokens. No later try would do better.
	if answer.StatusCode/100 == 2 || answer.StatusCode == http.StatusBadRequest && refusal.Code != "invalid_client" {
		return nil
	}
	return unavailable("the revocation endpoint failed", fmt.Errorf("status %d, error %q", answer.StatusCode, refusal.Code))
}
