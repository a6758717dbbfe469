package openid_test

import (
	"context"
	"fmt"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
	"github.com/rollcall/rollcall/openid"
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
