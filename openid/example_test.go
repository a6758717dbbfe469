package openid_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"

	"golang.org/x/oauth2"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/registry"
)

// With several providers, a module keeps their users apart.
func ExampleClaims() {
	apart := login.Func(func(_ context.Context, a *login.Attempt) error {
		claims, ok := identity.FindCredential[openid.Claims](a.Credentials)
		if !ok {
			return identity.ErrInvalidCredentials
		}
		return a.Identify(identity.Identity{UserID: claims.Issuer + "#" + claims.Subject})
	})
	cfg := openid.Config{Chain: login.Chain{{Module: apart}}}

	// The callback does this once it has verified an ID token.
	who, err := cfg.Chain.Login(context.Background(), openid.Claims{Issuer: "https://id.example.com", Subject: "7"})
	fmt.Println(who.UserID, err)
	// Output: https://id.example.com#7 <nil>
}

// A handler calls the provider's API as the user, and the listener revokes the tokens at her logout.
func ExampleClient_AccessToken() { //nolint:testableexamples // it needs a provider
	var provider *openid.Client // from New, with KeepTokens
	var reg *registry.Registry
	var callAPI func(http.ResponseWriter, *http.Client)

	calendar := func(w http.ResponseWriter, r *http.Request) {
		conv, _ := registry.FromContext(r.Context())
		token, _, err := provider.AccessToken(r.Context(), conv)
		switch {
		case errors.Is(err, registry.ErrNotFound), errors.Is(err, openid.ErrNoTokens):
			http.Error(w, "Please log in again.", http.StatusUnauthorized)
		case err != nil:
			http.Error(w, "Please try again later.", http.StatusServiceUnavailable)
		default:
			callAPI(w, oauth2.NewClient(r.Context(), oauth2.StaticTokenSource(token)))
		}
	}
	listener := &expiry.Listener{Registry: reg, Logout: func(ctx context.Context, e registry.Ended) error {
		return errors.Join(openid.RememberRevocation(ctx, reg, e), provider.RevokeTokens(ctx, e))
	}}

	http.HandleFunc("GET /calendar", calendar)
	log.Fatal(listener.Run(context.Background()))
}
