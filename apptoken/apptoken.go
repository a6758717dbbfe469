package apptoken

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// Config sets up an [Issuer]. The zero value is ready for production.
type Config struct {
	// AccessLifetime is how long an access token works, from a second to a day. Default: 10 minutes.
	AccessLifetime time.Duration
	// IdleTimeout ends an app's conversation that is not used or refreshed. Default: 30 days.
	IdleTimeout time.Duration
	// Lifetime ends it in any case. Default: 90 days.
	Lifetime time.Duration
	// Device describes the client of a request to [Issuer.ServeToken]. Behind a proxy, give it
	// httpsession's Manager.Device. Default: the User-Agent header and the peer's address.
	Device func(*http.Request) registry.Device
}

// Issuer logs apps in, and refreshes their tokens. It is safe for concurrent use; make one and share it.
type Issuer struct {
	cfg Config
	reg *registry.Registry
}

// Tokens are for the app.
type Tokens struct {
	Access registry.Token
	// Refresh prints as a placeholder too, but opens nothing.
	Refresh registry.Token
	// ExpiresIn is how long Access works, even if it is not used.
	ExpiresIn time.Duration
}

// New returns an Issuer. It leaves nothing to close.
func New(reg *registry.Registry, cfg Config) (*Issuer, error) {
	const day = 24 * time.Hour
	cfg.AccessLifetime, cfg.IdleTimeout, cfg.Lifetime = cmp.Or(cfg.AccessLifetime, 10*time.Minute), cmp.Or(cfg.IdleTimeout, 30*day), cmp.Or(cfg.Lifetime, 90*day)
	if cfg.Device == nil {
		cfg.Device = peer
	}
	switch {
	case reg.Logger() == nil:
		return nil, errors.New("apptoken: the Registry is nil, or did not come from registry.New")
	case cfg.AccessLifetime < time.Second || cfg.AccessLifetime > day:
		return nil, fmt.Errorf("apptoken: Config.AccessLifetime is %v; it must be from 1s to 24h", cfg.AccessLifetime)
	case min(cfg.IdleTimeout, cfg.Lifetime) < time.Second || max(cfg.IdleTimeout, cfg.Lifetime) > 3653*day:
		return nil, errors.New("apptoken: Config.IdleTimeout and Config.Lifetime must each be from 1s to ten years")
	}
	return &Issuer{cfg, reg}, nil
}

func peer(r *http.Request) registry.Device {
	host, _, _ := net.SplitHostPort(r.RemoteAddr)
	return registry.Device{UserAgent: r.UserAgent(), Address: host}
}

// Login starts a conversation for a user whom the caller has authenticated, as does
// [registry.ConversationRegistry.Create]. With [registry.Repeatable], a repeat gets
// tokens of its own for the same conversation.
func (i *Issuer) Login(ctx context.Context, who identity.Identity, opts ...registry.Option) (Tokens, *registry.Conversation, error) {
	_, c, err := i.reg.Conversations.Create(ctx, who, slices.Concat(i.Options(), opts)...)
	if err != nil {
		return Tokens{}, nil, err
	}
	tokens, err := i.Issue(ctx, c)
	if errors.Is(err, registry.ErrTooLarge) && chainsOf(c) == 0 {
		// After any other error a repeat may yet succeed. If none does, the login gives way to the next.
		_ = i.reg.Conversations.End(registry.WithCause(context.WithoutCancel(ctx), registry.Cause{Note: "the login had no room for a refresh token"}), c.ID)
	}
	if err != nil {
		return Tokens{}, nil, err
	}
	return tokens, c, nil
}

// Options are those with which Login starts a conversation. Give them to the call that completes
// a pending login, and then call [Issuer.Issue].
func (i *Issuer) Options() []registry.Option {
	return []registry.Option{registry.WithTimeouts(i.cfg.IdleTimeout, i.cfg.Lifetime), registry.Provisional()}
}

// Issue returns the first tokens for a conversation that has just been started for an app. Give the app these, and
// not the token of the login, which does not expire. A conversation has room for 16 such calls.
func (i *Issuer) Issue(ctx context.Context, c *registry.Conversation) (Tokens, error) {
	const maxChains = 16
	if c.Anonymous() || !c.TokenExpires().IsZero() { // or an access token could be traded for a refresh token
		return Tokens{}, fmt.Errorf("%w: tokens are issued only for a user's new login", registry.ErrNotFound)
	} else if chainsOf(c) >= maxChains {
		return Tokens{}, fmt.Errorf("%w: the conversation has been issued %d first refresh tokens", registry.ErrTooLarge, maxChains)
	}
	first := newRefreshToken(c.ID)
	start := chain{Links: []link{newLink(first, c.Device.Address)}}
	if err := first.chain().Set(ctx, c, start); err != nil {
		return Tokens{}, err
	}
	return i.answer(ctx, c, first, start.Links[0])
}

func chainsOf(c *registry.Conversation) int {
	return len(slices.DeleteFunc(c.AttributeNames(), func(name string) bool { return !strings.HasPrefix(name, chainPrefix) }))
}

// answer issues the access token that goes with a refresh token.
func (i *Issuer) answer(ctx context.Context, c *registry.Conversation, t refreshToken, l link) (Tokens, error) {
	access, err := c.IssueToken(ctx, l.accessSecret(t), i.cfg.AccessLifetime)
	if err != nil {
		return Tokens{}, err
	}
	return Tokens{access, t.encode(), max(min(i.cfg.AccessLifetime, c.Expires.Sub(c.Created)-c.Age()), 0)}, nil
}
