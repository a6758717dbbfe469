package recipes

import (
	"context"
	"log/slog"
	"net/http"
	"os"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/registry"
)

// All below is the Go of docs/openid.md. It is only compiled, as its provider does not exist;
// examples/oidc runs the same handlers against a real one.

var _ = routes

func routes(ctx context.Context, reg *registry.Registry, app http.Handler) (http.Handler, error) {
	sessions, err := httpsession.New(reg, httpsession.Config{LoginURL: "/auth/login"})
	if err != nil {
		return nil, err
	}
	provider, err := openid.New(reg, sessions, openid.Config{
		Issuer:        "https://id.example.com",
		ClientID:      "app",
		ClientSecret:  identity.NewPassword(os.Getenv("OIDC_CLIENT_SECRET")),
		RedirectURL:   "https://app.example.com/auth/callback",
		PostLogoutURL: "https://app.example.com/",
		RolesClaim:    "roles",
	})
	if err != nil {
		return nil, err
	}
	if err := provider.Discover(ctx); err != nil { // the handlers answer 503, and try again
		slog.WarnContext(ctx, "nobody can log in yet", "error", err)
	}

	mux := http.NewServeMux()
	mux.HandleFunc("GET /auth/login", provider.Login)
	mux.HandleFunc("GET /auth/callback", provider.Callback)
	mux.HandleFunc("POST /auth/logout", provider.Logout)
	mux.HandleFunc("POST /auth/backchannel-logout", provider.BackChannelLogout)
	mux.Handle("/", sessions.Wrap(app))
	mux.Handle("/admin/", sessions.RequireRole("admins")(app))
	mux.Handle("/security", sessions.RequireRecentLogin(5*time.Minute)(app))
	return http.NewCrossOriginProtection().Handler(mux), nil
}
