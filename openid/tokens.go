package openid

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/oauth2"

	"github.com/rollcall/rollcall/lock"
	"github.com/rollcall/rollcall/registry"
)

const (
	maxToken = 32 << 10
	// maxEarlier is how many earlier grants a conversation keeps, to revoke them too.
	maxEarlier = 16
	// refreshLease covers the calls for the tokens, the keys and the userinfo, and then the write.
	refreshLease = time.Minute
	// refreshPause is how long a provider is left alone after it has failed a conversation's refresh.
	refreshPause = 5 * time.Second
)

// ErrNoTokens says that a conversation has no token of this provider that works or can be refreshed. It may be
// an impersonation or another kind of login, or the provider gave no refresh token. A new login brings tokens.
var ErrNoTokens = errors.New("openid: the conversation has none of the provider's tokens")

// grant is the provider's tokens of one login.
type grant struct {
	Access  string `json:"a,omitempty"`
	Type    string `json:"t,omitempty"`
	Refresh string `json:"r,omitempty"`
}

// keptTokens is the attribute of [Config.KeepTokens]. Its times are Unix milliseconds by Redis's clock, and zero for never.
type keptTokens struct {
	grant
	// Due is when the access token should be refreshed, a little before it expires.
	Due     int64 `json:"d,omitempty"`
	Expires int64 `json:"e,omitempty"`
	// Subject is the provider's name for the user, and Rights a digest of the roles and groups that it last gave.
	Subject string `json:"s"`
	Rights  string `json:"g"`
	// Paused is until when no refresh is tried.
	Paused int64 `json:"p,omitempty"`
	// Earlier is what is not in use, and cannot be revoked before the rest.
	Earlier []grant `json:"o,omitempty"`
}

func (n names) tokens() registry.Attr[keptTokens] {
	return registry.Attr[keptTokens]("openid.tokens " + n)
}

// clockOf returns Redis's time at a snapshot.
func clockOf(c *registry.Conversation) int64 { return c.Created.Add(c.Age()).UnixMilli() }

// with returns k with the tokens of an answer that was asked for at the time given.
func (k keptTokens) with(t *oauth2.Token, asked int64) (keptTokens, error) {
	if len(t.AccessToken) > maxToken || len(t.RefreshToken) > maxToken {
		return k, fmt.Errorf("%w: one of the provider's tokens has more than %d bytes", registry.ErrTooLarge, maxToken)
	}
	k.grant, k.Due, k.Expires, k.Paused = grant{t.AccessToken, t.TokenType, t.RefreshToken}, 0, 0, 0
	if lasts := time.Until(t.Expiry); !t.Expiry.IsZero() {
		k.Expires = asked + lasts.Milliseconds()
		k.Due = k.Expires - min(lasts/4, time.Minute).Milliseconds()
	} else if k.Refresh != "" { // the provider does not say, and an hour is usual
		k.Due = asked + (15 * time.Minute).Milliseconds()
	}
	return k, nil
}

func (k keptTokens) andEarlier(more ...grant) keptTokens {
	for _, g := range more {
		if g.Access != "" && !slices.Contains(k.Earlier, g) {
			k.Earlier = append(k.Earlier, g)
		}
	}
	k.Earlier = k.Earlier[max(len(k.Earlier)-maxEarlier, 0):]
	return k
}

// keep stores the tokens of a login or a step-up, beside those that the conversation had.
func (c *Client) keep(ctx context.Context, conv *registry.Conversation, token *idToken, claims Claims) error {
	if !c.cfg.KeepTokens {
		return nil
	}
	if token.answer.RefreshToken == "" {
		c.logger.WarnContext(ctx, "openid: the provider gave no refresh token, so its access token will run out; ask for the scope offline_access, and allow the client to refresh", "issuer", c.cfg.Issuer)
	}
	_, err := c.names.tokens().Update(ctx, conv, func(k keptTokens) (keptTokens, error) {
		k = k.andEarlier(k.grant)
		k.Subject, k.Rights = token.Subject, rightsDigest(claims.Identity)
		return k.with(token.answer, clockOf(conv))
	})
	return err
}

// AccessToken returns the provider's access token for a conversation's user, for calls to the provider's APIs. It
// needs [Config.KeepTokens]. Give it a snapshot that has just been read. refreshed says that it has waited for a refresh,
// after which conv may have outdated roles.
//
// Of all the calls on all instances that find the token due, one refreshes it and the others wait. A refresh gives
// the user's conversations the roles that the provider names now, as [registry.IdentityRegistry.Register] does.
//
// If the provider refuses the refresh, the conversation ends, and the error is a [registry.ErrNotFound]. If it is down, the
// conversation stays: the old token is returned while it lasts, and then [identity.ErrUnavailable].
func (c *Client) AccessToken(ctx context.Context, conv *registry.Conversation) (_ *oauth2.Token, refreshed bool, _ error) {
	kept, _, err := c.names.tokens().Get(conv)
	if refreshed = err == nil && kept.isDue(clockOf(conv)); refreshed {
		err = lock.Do(ctx, c.reg, conv, "openid.refresh "+string(c.names), refreshLease, func(leased context.Context, fresh *registry.Conversation) error {
			// A refresh that stopped halfway could lose a token that the provider has rotated.
			deadline, _ := leased.Deadline()
			ctx, cancel := context.WithDeadline(context.WithoutCancel(leased), deadline)
			defer cancel()
			return c.refreshIfDue(ctx, fresh)
		})
		if err == nil {
			conv, err = c.conversations.PeekID(ctx, conv.ID)
		}
		if err == nil {
			kept, _, err = c.names.tokens().Get(conv)
		}
	}
	switch {
	case err != nil:
		return nil, false, err
	case kept.Access == "":
		return nil, false, ErrNoTokens
	}
	token, left := &oauth2.Token{AccessToken: kept.Access, TokenType: cmp.Or(kept.Type, "Bearer")}, kept.Expires-clockOf(conv)
	switch {
	case kept.Expires == 0:
	case left > 0 || kept.Paused == 0 && kept.Refresh != "": // the second is new, from a provider that was slower than its tokens last
		token.Expiry = time.Now().Add(time.Duration(left) * time.Millisecond)
	case kept.Refresh == "":
		return nil, false, ErrNoTokens
	default:
		return nil, false, unavailable("the access token has expired", errors.New("the provider did not refresh it, and the log says why"))
	}
	return token, refreshed, nil
}

func (k keptTokens) isDue(now int64) bool { return k.Refresh != "" && k.Due <= now && k.Paused <= now }
