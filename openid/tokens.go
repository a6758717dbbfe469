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
	InUse grant `json:"u"`
	// Due is when the access token should be refreshed, a little before it expires.
	Due     int64 `json:"d,omitempty"`
	Expires int64 `json:"e,omitempty"`
	// Subject is the provider's name for the user, and Rights a digest of the roles and groups that it last gave
	// the conversation, or empty if that is in doubt.
	Subject string `json:"s"`
	Rights  string `json:"g"`
	// Origins says where the provider last put each of the configured claims.
	Origins map[string]origin `json:"c,omitempty"`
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

// with returns k with the tokens of an answer. If that has no refresh token, the one that k has stays in use.
func (k keptTokens) with(t *oauth2.Token, now int64) (keptTokens, error) {
	if len(t.AccessToken) > maxToken || len(t.RefreshToken) > maxToken {
		return k, fmt.Errorf("%w: one of the provider's tokens has more than %d bytes", registry.ErrTooLarge, maxToken)
	}
	k.InUse, k.Due, k.Expires, k.Paused = grant{t.AccessToken, t.TokenType, cmp.Or(t.RefreshToken, k.InUse.Refresh)}, 0, 0, 0
	if lasts := time.Until(t.Expiry); !t.Expiry.IsZero() {
		k.Expires = now + lasts.Milliseconds()
		k.Due = k.Expires - min(lasts/4, time.Minute).Milliseconds()
	} else if k.InUse.Refresh != "" { // the provider does not say, and an hour is usual
		k.Due = now + (15 * time.Minute).Milliseconds()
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
		k = k.andEarlier(k.InUse)
		if rights := rightsDigest(claims.Identity); k.Subject == "" {
			k.Rights = rights
		} else if k.Rights != rights { // a step-up compares with the last login, so it may have left the roles of a refresh
			k.Rights = ""
		}
		k.Subject, k.Origins = token.Subject, claims.origins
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
	kept, ok, err := c.names.tokens().Get(conv)
	if refreshed = ok && err == nil && kept.isDue(clockOf(conv)); refreshed {
		err = lock.Do(ctx, c.reg, conv, "openid.refresh "+string(c.names), refreshLease, func(leased context.Context, fresh *registry.Conversation) error {
			// A refresh that stopped halfway could lose a token that the provider has rotated.
			deadline, _ := leased.Deadline()
			ctx, cancel := context.WithDeadline(context.WithoutCancel(leased), deadline)
			defer cancel()
			return c.refreshIfDue(ctx, fresh, kept)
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
	case kept.InUse.Access == "":
		return nil, false, ErrNoTokens
	}
	token, left := &oauth2.Token{AccessToken: kept.InUse.Access, TokenType: cmp.Or(kept.InUse.Type, "Bearer")}, kept.Expires-clockOf(conv)
	switch {
	case kept.Expires == 0:
	case left > 0 || kept.Paused == 0 && kept.InUse.Refresh != "": // the second has just been refreshed, by a provider that is slower than its tokens last
		token.Expiry = time.Now().Add(time.Duration(left) * time.Millisecond)
	case kept.InUse.Refresh == "":
		return nil, false, ErrNoTokens
	default:
		return nil, false, unavailable("the access token has expired", errors.New("the provider did not refresh it, and the log says why"))
	}
	return token, refreshed, nil
}

// answers reports whether k is the outcome of a refresh that came after seen, for a caller who has waited. If those
// who waited tried in their turn, the last would sit through every one of their delays.
func (k keptTokens) answers(seen keptTokens, now int64) bool {
	return k.Paused > seen.Paused || k.InUse != seen.InUse && (k.Expires == 0 || k.Expires > now)
}

func (k keptTokens) isDue(now int64) bool {
	return k.InUse.Refresh != "" && k.Due <= now && k.Paused <= now
}
