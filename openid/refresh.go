package openid

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

var errRefreshRefused = errors.New("the provider refused to refresh its token")

// refreshIfDue runs under the conversation's lock. A fault of the provider's is logged, and is no error.
func (c *Client) refreshIfDue(ctx context.Context, conv *registry.Conversation, seen keptTokens) error {
	old, _, err := c.names.tokens().Get(conv)
	if err != nil || !old.isDue(clockOf(conv)) || old.answers(seen, clockOf(conv)) {
		return err
	}
	began := time.Now()
	now := func() int64 { return clockOf(conv) + time.Since(began).Milliseconds() }
	p, err := c.discovery.provider(ctx)
	var answer *oauth2.Token
	if err == nil {
		answer, err = p.refresh(ctx, old.InUse.Refresh)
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
		_, err = c.replaceTokens(ctx, conv, old.InUse.Refresh, old)
		return err
	}

	// The tokens are stored first, as the old ones may be dead. Until the roles have followed, they are due again soon.
	followsRoles, due := c.cfg.RolesClaim != "" || c.cfg.GroupsClaim != "", next.Due
	if followsRoles {
		next.Due = min(due, now()+time.Minute.Milliseconds())
	}
	stored, err := c.replaceTokens(ctx, conv, old.InUse.Refresh, next)
	if errors.Is(err, registry.ErrNotFound) { // its logout has not seen them
		reason, _ := registry.EndReason(err)
		if failed := c.release(ctx, p, conv, reason, next.InUse); failed != nil {
			c.logger.ErrorContext(ctx, "openid: cannot revoke tokens that came after their conversation's end", "issuer", c.cfg.Issuer, "error", failed)
		}
	}
	if err != nil || !followsRoles {
		return err
	}
	claims, err := c.refreshedClaims(ctx, p, answer, next)
	if err == nil && rightsDigest(claims.Identity) != stored.Rights {
		err = c.followRoles(ctx, conv, claims)
	}
	switch {
	case errors.Is(err, identity.ErrDisabled) || errors.Is(err, identity.ErrUnknownUser) || errors.Is(err, registry.ErrOtherUser):
		return c.endRefused(ctx, conv, next, errors.New("the account is disabled, or no longer allowed"))
	case err != nil:
		c.logger.ErrorContext(ctx, "openid: a refresh did not bring the user's roles", "issuer", c.cfg.Issuer, "conversation", string(conv.ID), "error", err)
		return nil
	}
	next.Due, next.Origins = due, claims.origins
	_, err = c.replaceTokens(ctx, conv, next.InUse.Refresh, next)
	return err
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

// replaceTokens stores next in place of a refresh token, and returns what is stored then. If a step-up has brought others
// meanwhile, those stay in use. A rotated token exists nowhere else, so for that it outlasts the lock, and a fault of Redis.
func (c *Client) replaceTokens(ctx context.Context, conv *registry.Conversation, refresh string, next keptTokens) (keptTokens, error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), refreshLease)
	defer cancel()
	for {
		stored, err := c.names.tokens().Update(ctx, conv, func(stored keptTokens) (keptTokens, error) {
			if stored.InUse.Refresh != refresh && stored.InUse != next.InUse {
				return stored.andEarlier(next.InUse), nil
			}
			next.Earlier, next.Rights = stored.Earlier, stored.Rights
			return next, nil
		})
		if !errors.Is(err, registry.ErrUnavailable) || ctx.Err() != nil || next.InUse.Refresh == refresh {
			return stored, err
		}
		time.Sleep(100 * time.Millisecond)
	}
}

// endRefused ends a conversation for what the provider has said of its tokens, unless a step-up has brought others meanwhile.
func (c *Client) endRefused(ctx context.Context, conv *registry.Conversation, refused keptTokens, why error) error {
	conv, err := c.conversations.PeekID(ctx, conv.ID)
	if kept, _, _ := c.names.tokens().Get(conv); err != nil || kept.InUse.Refresh != refused.InUse.Refresh {
		return err
	}
	return c.endForProvider(c.byProvider(ctx, why.Error()), conv)
}

// refreshedClaims returns what the provider says of the user now. Providers leave out a list that is empty, so a
// missing claim is one that the user has lost, but only if it is missing from the place where it was last time.
func (c *Client) refreshedClaims(ctx context.Context, p *provider, answer *oauth2.Token, kept keptTokens) (Claims, error) {
	token := &idToken{IDToken: &oidc.IDToken{Subject: kept.Subject}, answer: answer}
	if raw, _ := answer.Extra("id_token").(string); raw != "" {
		verified, err := p.verify(ctx, raw, oidc.Config{})
		if err != nil {
			return Claims{}, err
		} else if verified.Subject != kept.Subject || verified.Claims(&token.claims) != nil {
			return Claims{}, registry.ErrOtherUser
		}
	}
	claims, err := c.claims(ctx, p, token)
	if err != nil {
		return Claims{}, err
	}
	for name, from := range kept.Origins {
		if claims.sources.at(name) == nil && claims.sources[from] == nil {
			return Claims{}, fmt.Errorf("the claim %q was in the %s, which the provider has not given this time", name, from)
		}
	}
	return claims, nil
}

// followRoles lets the chain decide anew, and gives its roles to the user's conversations.
func (c *Client) followRoles(ctx context.Context, conv *registry.Conversation, claims Claims) error {
	rights := rightsDigest(claims.Identity)
	who, err := c.cfg.Chain.Login(ctx, claims)
	if err != nil {
		return err
	}
	defer func() { // no conversation will end for this login
		if err := c.cfg.Chain.Logout(ctx, who); err != nil {
			c.logger.ErrorContext(ctx, "openid: the chain's logout failed after a refresh", "issuer", c.cfg.Issuer, "error", err)
		}
	}()
	if who.UserID != conv.Identity.UserID {
		return registry.ErrOtherUser
	} else if err := c.reg.Identities.Register(c.byProvider(ctx, "a refresh"), who); err != nil {
		return err
	}
	// Each conversation notes the change, or its own refresh would take a return to the old roles for no change.
	all, err := c.conversations.List(ctx, who.UserID)
	if errors.Is(err, registry.ErrUnavailable) {
		return err
	}
	for _, each := range slices.DeleteFunc(all, func(each *registry.Conversation) bool { return !c.cameThrough(each) }) {
		_, err := c.names.tokens().Update(ctx, each, func(k keptTokens) (keptTokens, error) {
			k.Rights = rights
			return k, nil
		})
		if errors.Is(err, registry.ErrUnavailable) {
			return err
		}
	}
	return nil
}
