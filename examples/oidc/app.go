package main

import (
	"context"
	"html/template"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/registry"
)

type settings struct {
	issuer, clientID, clientSecret string
	url                            string
	accounts                       accounts
}

// app is one instance. A login may start on one, come back to a second and be
// ended through a third.
type app struct {
	reg      *registry.Registry
	sessions *httpsession.Manager
	provider *openid.Client
	chain    login.Chain
	logger   *slog.Logger
}

func newApp(ctx context.Context, reg *registry.Registry, s settings, logger *slog.Logger) (*app, error) {
	sessions, err := httpsession.New(reg, httpsession.Config{
		CookieName:   cookieName(s.url),
		InsecureHTTP: strings.HasPrefix(s.url, "http://"),
		LoginURL:     "/login",
	})
	if err != nil {
		return nil, err
	}
	// The provider says who the user is; the app's own directory says whether they
	// may come in, and with which roles.
	chain := login.Chain{
		{Module: login.Func(openid.Vouch), Flag: login.Requisite},
		{Module: login.IdentitySet{Authenticator: identity.DirectoryAuthenticator{Directory: s.accounts}}},
	}
	provider, err := openid.New(reg, sessions, openid.Config{
		Issuer:       s.issuer,
		ClientID:     s.clientID,
		ClientSecret: identity.NewPassword(s.clientSecret),
		RedirectURL:  strings.TrimSuffix(s.url, "/") + "/callback",
		Chain:        chain,
		InsecureHTTP: strings.HasPrefix(s.url, "http://") || strings.HasPrefix(s.issuer, "http://"), // remove before going public
	})
	if err != nil {
		return nil, err
	}
	if err := provider.Discover(ctx); err != nil {
		return nil, err
	}
	return &app{reg: reg, sessions: sessions, provider: provider, chain: chain, logger: logger}, nil
}

// cookieName keeps this app's cookie apart from the portal's on localhost.
func cookieName(url string) string {
	if strings.HasPrefix(url, "http://") {
		return "oidc"
	}
	return "__Host-oidc"
}

func (a *app) routes() http.Handler {
	pages := http.NewServeMux()
	pages.HandleFunc("GET /{$}", a.home)
	pages.Handle("GET /account", a.sessions.RequireLogin(http.HandlerFunc(a.home)))
	pages.Handle("GET /security", a.sessions.RequireRecentLogin(time.Minute)(http.HandlerFunc(a.home)))
	pages.HandleFunc("GET /login", a.provider.Login)
	pages.HandleFunc("GET /callback", a.provider.Callback)
	pages.HandleFunc("POST /logout", a.logOut)
	pages.HandleFunc("POST /logout-at-provider", a.provider.Logout)

	mux := http.NewServeMux()
	mux.Handle("/", http.NewCrossOriginProtection().Handler(a.sessions.Wrap(pages)))
	mux.HandleFunc("POST /backchannel-logout", a.provider.BackChannelLogout) // from the provider, with no cookie
	return http.MaxBytesHandler(mux, 64<<10)
}

func (a *app) listener() *expiry.Listener {
	return &expiry.Listener{Registry: a.reg, Logout: func(ctx context.Context, e registry.Ended) error {
		a.logger.InfoContext(ctx, "logout", "user", e.Identity.UserID, "reason", e.Reason)
		if err := openid.RememberRevocation(ctx, a.reg, e); err != nil { // or a revoked user could just reload
			return err
		}
		return a.chain.Logout(ctx, e.Identity)
	}}
}

var homePage = template.Must(template.New("").Parse(`<!doctype html>
<html lang="en"><meta charset="utf-8"><title>Rollcall with OpenID Connect</title>
{{if .UserID}}
<p>Signed in as {{.UserID}}, with the roles {{.Roles}}.</p>
<p><a href="/security">A page that needs a login within the last minute</a></p>
<form method="post" action="/logout">
<button>Sign out</button> <button formaction="/logout-at-provider">Sign out at the provider too</button>
</form>
{{else}}
{{with .Ended}}<p>You were signed out: {{.}}.</p>{{end}}
<p><a href="/login">Sign in</a></p>
{{end}}
</html>`))

func (a *app) home(w http.ResponseWriter, r *http.Request) {
	var page struct {
		identity.Identity
		Ended registry.Reason
	}
	if c, ok := registry.FromContext(r.Context()); ok {
		page.Identity = c.Identity
	}
	page.Ended, _ = a.sessions.EndReason(r)
	_ = homePage.Execute(w, page) // fails only if the client has gone
}

func (a *app) logOut(w http.ResponseWriter, r *http.Request) {
	if err := a.sessions.Logout(w, r); err != nil {
		a.logger.ErrorContext(r.Context(), "cannot log out", "error", err)
		http.Error(w, "Please try again.", http.StatusServiceUnavailable)
		return
	}
	http.Redirect(w, r, "/", http.StatusSeeOther)
}
