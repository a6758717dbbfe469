package openid

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

var errRefreshRefused = errors.New("the provider refused to refresh its token")

// refreshIfDue runs under the conversation's lock. A fault of the provider's is logged, and is no error.
func (c *Client) refreshIfDue(ctx context.Context, conv *registry.Conversation) error {
	old, _, err := c.names.tokens().Get(conv)
	if err != nil || !old.isDue(clockOf(conv)) {
		return err
	}
	began := time.Now()
	now := func() int64 { return clockOf(conv) + time.Since(began).Milliseconds() }
	p, err := c.discovery.provider(ctx)
	var answer *oauth2.Token
	if err == nil {
		answer, err = p.refresh(ctx, old.Refresh)
	}
	if errors.Is(err, errRefreshRefused) {
		return c.endRefused(ctx, conv, old, err)
	}
	next := old
	if err == nil {
		next, err = old.with(answer, now())
	}
	if err != nil {
		c.logger.ErrorContext(ctx, "openid: cannot refresh the provider's token", "issuer", c.cfg.Issuer, "conversation", string(conv.ID), "error", err)
		old.Paused = now() + refreshPause.Milliseconds()
		return c.replaceTokens(ctx, conv, old.Refresh, old)
	}

	// The tokens are stored first, as the old ones may be dead.
	if err := c.replaceTokens(ctx, conv, old.Refresh, next); errors.Is(err, registry.ErrNotFound) { // its logout has not seen them
		if failed := p.revoke(ctx, next.grant); failed != nil {
			c.logger.ErrorContext(ctx, "openid: cannot revoke tokens that came after their conversation's end", "issuer", c.cfg.Issuer, "error", failed)
		}
		return err
	} else if err != nil {
		return err
	}
	switch rights, err := c.followRoles(ctx, p, conv, answer, next); {
	case errors.Is(err, identity.ErrDisabled) || errors.Is(err, identity.ErrUnknownUser) || errors.Is(err, registry.ErrOtherUser):
		return c.endRefused(ctx, conv, next, errors.New("the account is disabled, or no longer allowed"))
	case err != nil: // the roles stay, until a refresh that comes soon
		c.logger.ErrorContext(ctx, "openid: a refresh did not bring the user's roles", "issuer", c.cfg.Issuer, "conversation", string(conv.ID), "error", err)
		next.Due = min(next.Due, now()+time.Minute.Milliseconds())
	case rights == next.Rights:
		return nil
	default:
		next.Rights = rights
	}
	return c.replaceTokens(ctx, conv, next.Refresh, next)
}

// refresh takes only invalid_grant for a refusal. Any other error may be the client's settings, and must not log everyone out.
func (p *provider) refresh(ctx context.Context, token string) (*oauth2.Token, error) {
	answer, err := p.oauth.TokenSource(oidc.ClientContext(ctx, p.client), &oauth2.Token{RefreshToken: token}).Token()
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok { // its text may repeat the request
		if status := refusal.Response.StatusCode; refusal.ErrorCode == "invalid_grant" && status < 500 && status != http.StatusTooManyRequests {
			return nil, errRefreshRefused
		}
		err = fmt.Errorf("status %d, error %q", refusal.Response.StatusCode, refusal.ErrorCode)
	}
	if err != nil {
		return nil, unavailable("the token endpoint failed", err)
	}
	return answer, nil
}

// replaceTokens stores next in place of a refresh token. If a step-up has brought others meanwhile, those stay in use.
// It waits out a fault of Redis for as long as the lock lasts.
func (c *Client) replaceTokens(ctx context.Context, conv *registry.Conversation, refresh string, next keptTokens) error {
	for {
		_, err := c.names.tokens().Update(ctx, conv, func(stored keptTokens) (keptTokens, error) {
			if stored.Refresh != refresh && stored.grant != next.grant {
				return stored.andEarlier(next.grant), nil
			}
			next.Earlier = stored.Earlier
			return next, nil
		})
		if !errors.Is(err, registry.ErrUnavailable) || ctx.Err() != nil || next.Refresh == refresh {
			return err
		}
		time.Sleep(100 * time.Millisecond)
	}
}

// endRefused ends a conversation for what the provider has said of its tokens, unless a step-up has brought others meanwhile.
func (c *Client) endRefused(ctx context.Context, conv *registry.Conversation, refused keptTokens, why error) error {
	conv, err := c.conversations.PeekID(ctx, conv.ID)
	if kept, _, _ := c.names.tokens().Get(conv); err != nil || kept.Refresh != refused.Refresh {
		return err
	}
	return c.endForProvider(c.byProvider(ctx, why.Error()), conv)
}

// followRoles returns a digest of the roles and groups that a refresh has brought. If those have changed, the
// chain decides anew, and its roles go to the user's conversations.
func (c *Client) followRoles(ctx context.Context, p *provider, conv *registry.Conversation, answer *oauth2.Token, kept keptTokens) (string, error) {
	if c.cfg.RolesClaim == "" && c.cfg.GroupsClaim == "" {
		return kept.Rights, nil
	}
	token := &idToken{IDToken: &oidc.IDToken{Subject: kept.Subject}, answer: answer, claims: claimSet{}}
	if raw, _ := answer.Extra("id_token").(string); raw != "" {
		verified, err := p.verify(ctx, raw, oidc.Config{})
		if err != nil {
			return "", err
		} else if verified.Subject != kept.Subject || verified.Claims(&token.claims) != nil {
			return "", registry.ErrOtherUser
		}
	}
	claims, err := c.claims(ctx, p, token)
	rights := rightsDigest(claims.Identity)
	if err != nil || rights == kept.Rights {
		return rights, err
	}
	who, err := c.cfg.Chain.Login(ctx, claims)
	if err != nil {
		return "", err
	}
	if err = registry.ErrOtherUser; who.UserID == conv.Identity.UserID {
		err = c.reg.Identities.Register(c.byProvider(ctx, "a refresh"), who)
	}
	return rights, cmp.Or(err, c.cfg.Chain.Logout(ctx, who)) // no conversation will end for this login
}
