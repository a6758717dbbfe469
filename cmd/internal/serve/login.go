package serve

import (
	"context"
	"net/http"
	"strings"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/openid"
)

// The proxy passes on every path that starts as these do.
const (
	loginPath       = "/.rollcall/login"
	callbackPath    = "/.rollcall/callback"
	logoutPath      = "/.rollcall/logout"
	backChannelPath = "/.rollcall/backchannel-logout"
)

// completeLogin fills in what follows from --issuer.
func (s *Settings) completeLogin(env Environment) error {
	secret, err := env.secret(clientSecretVariable)
	if err != nil {
		return err
	}
	if s.login.Issuer == "" {
		for _, name := range []string{"client-id", "public-url", "post-logout-url", "scope", "user-claim", "roles-claim", "groups-claim", "keep-id-token"} {
			if f := s.Flags.Lookup(name); f.Value.String() != f.DefValue {
				return badSetting("--%s needs --issuer", name)
			}
		}
		return nil
	}
	public, err := webURL("--public-url", s.publicURL)
	switch {
	case err != nil:
		return err
	case s.sessions.LoginURL != "":
		return badSetting("give --issuer or --login-url, not both")
	case strings.TrimSuffix(s.publicURL, "/") != public.Scheme+"://"+public.Host:
		return badSetting("--public-url takes a scheme and a host and no path, such as https://app.example.com")
	case public.Scheme == "http" && !s.sessions.InsecureHTTP:
		return badSetting("--public-url has no TLS, and --insecure-http is not set")
	}
	s.sessions.LoginURL = loginPath
	s.login.RedirectURL = public.Scheme + "://" + public.Host + callbackPath
	s.login.ClientSecret, s.login.InsecureHTTP = identity.NewPassword(secret), s.sessions.InsecureHTTP
	return nil
}

func mountLogin(mux *http.ServeMux, client *openid.Client) {
	mux.HandleFunc(loginPath, client.Login)
	mux.HandleFunc(callbackPath, client.Callback)
	mux.HandleFunc(logoutPath, client.Logout)
	mux.HandleFunc(backChannelPath, client.BackChannelLogout)
}

// checkProvider only logs, since all but new logins works while the provider is down.
func (s *Server) checkProvider(ctx context.Context) {
	if err := s.login.Discover(ctx); err != nil && ctx.Err() == nil {
		s.log.ErrorContext(ctx, "serve: --issuer is wrong or the provider is down; nobody can log in until that is mended", "error", err)
	}
}
