package openid

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
	"github.com/rollcall/rollcall/registry"
)

// Config sets up a [Client]. Give all instances the same.
type Config struct {
	// Issuer is the provider's URL, exactly as its tokens spell it. Required.
	Issuer string
	// ClientID is the app's name at the provider. Required.
	ClientID string
	// ClientSecret proves it. Default: none, for a public client.
	ClientSecret identity.Password
	// SecretInBody sends the secret as client_secret_post, for a client that is registered so.
	// Default: client_secret_basic, unless the provider lists only the other.
	SecretInBody bool
	// RedirectURL is the address of [Client.Callback] as browsers see it, and as it is
	// registered at the provider. They must reach [Client.Login] on the same host. Required.
	RedirectURL string
	// PostLogoutURL is where the provider sends the browser after [Client.Logout]. It must be
	// registered there. Default: the browser stays at the provider.
	PostLogoutURL string
	// Scopes are asked for beside "openid", such as "email". Default: no others.
	Scopes []string
	// MaxAge has the provider authenticate a user again at login if it last did so longer
	// ago, and obliges it to say when that was. Default: the provider decides.
	MaxAge time.Duration
	// AuthParams adds to the authorization request, given the request to [Client.Login]:
	// acr_values or login_hint, for instance. It cannot replace the package's own parameters.
	AuthParams func(*http.Request) url.Values

	// UserClaim names the claim that is the user ID. Choose one that users cannot
	// change. With "email", email_verified must be true. Default: "sub".
	UserClaim string
	// RolesClaim names the claim that lists the roles. A name with dots that is no claim
	// itself is a path, such as "realm_access.roles". Default: no roles.
	RolesClaim string
	// GroupsClaim likewise names the claim that lists the groups. Both "sales" and "/sales"
	// give the membership member:/sales. Default: no memberships.
	GroupsClaim string
	// ExtraClaims names other claims that the Chain needs. If the ID token lacks any claim that is
	// named here or above, the provider's userinfo is asked. If that lacks it too, it is logged.
	ExtraClaims []string
	// Chain decides who comes in, and as whom. Its one credential is the [Claims]. Run its
	// Logout in the listener. Default: [Identify] alone, which admits all of the provider's users.
	Chain login.Chain
	// Options sets up a new conversation further, as with tags, timeouts or a limit. who is what
	// the Chain returned.
	Options func(who identity.Identity) []registry.Option

	// KeepIDToken stores the ID token in the conversation's Subject, for [Client.Logout] to send
	// as id_token_hint. Only a [registry.Config.KeyRing] keeps it from those who can read Redis.
	// Default: it is not stored, and a logout that needs one fetches it.
	KeepIDToken bool
	// KeepTokens stores the provider's access and refresh tokens, for [Client.AccessToken]. It needs a
	// [registry.Config.KeyRing]. Call [Client.RevokeTokens] in the listener. Many providers give a refresh token
	// only for the scope "offline_access". Default: they are not stored.
	KeepTokens bool
	// Failed writes the page for a login or a logout that failed. The error has been logged,
	// and is not for the user's eyes unless it is a [ProviderError]. [httpsession.ReturnPath] has the
	// page that a login was for. Default: the status, with a sentence and links that lead on.
	Failed func(w http.ResponseWriter, r *http.Request, status int, err error)
	// HTTPClient calls the provider. Default: [http.DefaultTransport]; and, for any client
	// without a Timeout, 10 seconds.
	HTTPClient *http.Client
	// InsecureHTTP allows http:// in these URLs and in the provider's, for local development.
	InsecureHTTP bool
}

func (cfg Config) check() error {
	switch {
	case cfg.ClientID == "":
		return errors.New("openid: Config.ClientID is required")
	case strings.Contains(cfg.Issuer, "{tenantid}"):
		return errors.New("openid: Config.Issuer: " + oneTenant)
	case strings.HasSuffix(cfg.Issuer, "/.well-known/openid-configuration"):
		return errors.New("openid: Config.Issuer is the address of the provider's configuration; write the issuer that is named in there")
	case strings.ContainsAny(cfg.Issuer, "?#"):
		return errors.New("openid: Config.Issuer may have no query or fragment")
	case cfg.MaxAge != 0 && (cfg.MaxAge < time.Second || cfg.MaxAge > longestMaxAge):
		return fmt.Errorf("openid: Config.MaxAge is %v; it must be from a second to ten years", cfg.MaxAge)
	case slices.ContainsFunc(cfg.Chain, func(s login.Step) bool { return s.Module == nil }):
		return errors.New("openid: Config.Chain has a step with no module")
	}
	for _, scope := range cfg.Scopes {
		if scope == "" || strings.ContainsFunc(scope, func(c rune) bool { return c <= ' ' || c > '~' || c == '"' || c == '\\' }) {
			return fmt.Errorf("openid: Config.Scopes has %q; each must be one word", scope)
		}
	}
	err := cmp.Or(checkURL("Config.Issuer", cfg.Issuer, cfg.InsecureHTTP), checkURL("Config.RedirectURL", cfg.RedirectURL, cfg.InsecureHTTP))
	if err == nil && cfg.PostLogoutURL != "" {
		err = checkURL("Config.PostLogoutURL", cfg.PostLogoutURL, cfg.InsecureHTTP)
	}
	if err != nil {
		return fmt.Errorf("openid: %w", err)
	}
	return nil
}

// checkURL does not quote an address that may have a password in it.
func checkURL(name, address string, insecure bool) error {
	switch u, err := url.Parse(address); {
	case address == "":
		return fmt.Errorf("%s is required", name)
	case err != nil || u.Host == "" || u.Scheme != "https" && u.Scheme != "http":
		return fmt.Errorf("%s must be a URL that starts with https://", name)
	case u.User != nil || strings.Contains(address, "#"):
		return fmt.Errorf("%s may have no user, password or fragment", name)
	case u.Scheme == "http" && !insecure:
		return fmt.Errorf("%s is %q, which has no TLS, and InsecureHTTP is not set", name, address)
	}
	return nil
}
