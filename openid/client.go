package openid

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/login"
	"github.com/rollcall/rollcall/registry"
)

// Client is an app's registration at one provider. It is safe for concurrent use; make one for
// each provider and share it.
type Client struct {
	cfg           Config
	reg           *registry.Registry
	conversations *registry.ConversationRegistry
	sessions      *httpsession.Manager
	logger        *slog.Logger
	discovery     *discovery
	attempts      attemptCookies
	sameOrigin    *http.CrossOriginProtection
	// These are parts of the RedirectURL.
	origin, host, callbackPath string
	// givesRights says that roles can come from a login.
	givesRights bool
	frames      chan struct{} // has an element for each front-channel logout under way
	names       names
}

// New returns a Client that logs users in through sessions, which must be on reg. It does not
// talk to the provider, so an app can start while that is down; see [Client.Discover]. It logs
// through the registry's Logger, and leaves nothing to close.
func New(reg *registry.Registry, sessions *httpsession.Manager, cfg Config) (*Client, error) {
	switch {
	case reg.Logger() == nil:
		return nil, errors.New("openid: the Registry is nil, or did not come from registry.New")
	case sessions == nil:
		return nil, errors.New("openid: the Manager is nil")
	case cfg.KeepTokens && reg.Config().KeyRing == nil:
		return nil, errors.New("openid: Config.KeepTokens needs a key ring, or whoever reads Redis would have the tokens")
	}
	if err := cfg.check(); err != nil {
		return nil, err
	}
	cfg.Scopes, cfg.Chain, cfg.ExtraClaims = slices.Clone(cfg.Scopes), slices.Clone(cfg.Chain), slices.Clone(cfg.ExtraClaims)
	givesRights := cfg.RolesClaim != "" || cfg.GroupsClaim != "" || len(cfg.Chain) > 0
	if len(cfg.Chain) == 0 {
		cfg.Chain = login.Chain{{Module: login.Func(Identify)}}
	}
	callback, _ := url.Parse(cfg.RedirectURL) // it has been checked
	registration := digest(cfg.Issuer, cfg.ClientID)[:12]
	c := &Client{
		cfg: cfg, reg: reg, conversations: reg.Conversations, sessions: sessions, logger: reg.Logger(),
		discovery:  newDiscovery(cfg),
		attempts:   newAttemptCookies(registration, callback.Scheme == "https"),
		sameOrigin: http.NewCrossOriginProtection(), givesRights: givesRights, frames: make(chan struct{}, maxFrontChannel),
		origin: callback.Scheme + "://" + callback.Host, host: callback.Host, callbackPath: cmp.Or(callback.EscapedPath(), "/"),
		names: names("openid:" + registration + ":"),
	}
	// Behind a proxy, a request's Host may not be the one that the browser used.
	if err := c.sameOrigin.AddTrustedOrigin(c.origin); err != nil {
		return nil, fmt.Errorf("openid: Config.RedirectURL: %w", err)
	}
	return c, nil
}

// Discover reads the provider's configuration, unless that has succeeded before. The handlers
// do so when they first need it; call it at start to learn of a wrong Issuer at once. Its errors
// are an [identity.ErrUnavailable].
func (c *Client) Discover(ctx context.Context) error {
	_, err := c.discovery.provider(ctx)
	return err
}

// OwnsCookie reports whether a cookie is one in which a login of this Client waits.
func (c *Client) OwnsCookie(name string) bool { return strings.HasPrefix(name, c.attempts.prefix) }

// names starts every name that one Client puts in Redis, so that no other provider's tokens
// reach its conversations. Tags are not encrypted and have a limit, so they hold digests.
type names string

func (n names) subjectTags() string          { return string(n) + "sub:" }
func (n names) subjectTag(sub string) string { return n.subjectTags() + digest(sub) }
func (n names) sessionTags() string          { return string(n) + "sid:" }
func (n names) sessionTag(sid string) string { return n.sessionTags() + digest(sid) }

// namesOf returns the names to which a subject's tag belongs.
func namesOf(tag string) (n names, isSubject bool) {
	start, _, isSubject := strings.Cut(tag, ":sub:")
	return names(start + ":"), isSubject && strings.HasPrefix(tag, "openid:")
}

// logoutKey is the key of a logout's record. Either argument may be empty.
func (n names) logoutKey(sub, sid string) string { return string(n) + "logout:" + digest(sub, sid) }

// Keys of a Subject's Data.
func (n names) issuedAt() string    { return string(n) + "iat" }
func (n names) authTime() string    { return string(n) + "auth_time" }
func (n names) provedAfter() string { return string(n) + "after" }
func (n names) rights() string      { return string(n) + "rights" } // digests of those of the claims, and of the chain
func (n names) idToken() string     { return string(n) + "id_token" }

// digest returns 43 characters that are safe in a URL and in a cookie's name.
func digest(parts ...string) string {
	h := sha256.New()
	for _, part := range parts {
		fmt.Fprintf(h, "%d:%s", len(part), part)
	}
	return base64.RawURLEncoding.EncodeToString(h.Sum(nil))
}
