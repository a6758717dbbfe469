package login_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
)

// A client certificate is enough; without one, a password is required. Here and
// below, auth is an [identity.Authenticator].
func ExampleReadChain() {
	const config = `
		portal {
			principals  required;
			certificate sufficient;
			default     required singleLogin=yes;
		};`
	chain, err := login.ReadChain(strings.NewReader(config), "portal", login.StandardModules(auth))
	if err != nil {
		log.Fatal(err)
	}
	who, err := chain.Login(context.Background(), identity.Username("ALICE"), identity.NewPassword("s3cr3t"))
	fmt.Println(who.UserID, who.Subject.Principals, who.Subject.SingleLogin, err)
	// Output: alice [{user alice} {role staff}] true <nil>
}

// ticket is a credential of the app's own.
type ticket string

func (ticket) CredentialKind() string { return "ticket" }

// One function checks a ticket, and IdentitySet builds the identity.
func ExampleFunc() {
	holders := map[ticket]string{"T-1": "bob"}
	checkTicket := login.Func(func(_ context.Context, a *login.Attempt) error {
		t, _ := identity.FindCredential[ticket](a.Credentials)
		name, ok := holders[t]
		if !ok {
			return identity.ErrInvalidCredentials
		}
		a.Vouch(name)
		return nil
	})
	chain := login.Chain{
		{Module: checkTicket, Flag: login.Requisite},
		{Module: login.IdentitySet{Authenticator: auth}},
	}
	who, err := chain.Login(context.Background(), ticket("T-1"))
	fmt.Println(who.UserID, who.Roles, err)
	// Output: bob [staff] <nil>
}

// upstream adds an undo to a Func that leaves a token in the Subject.
type upstream struct{ login.Func }

func (u upstream) Abort(ctx context.Context, a *login.Attempt) error {
	return u.Logout(ctx, a.Identity())
}

func (upstream) Logout(_ context.Context, who identity.Identity) error {
	token, ok := who.Subject.Data["upstream.token"]
	if !ok {
		return login.ErrIgnore
	}
	fmt.Println("revoking", token)
	return nil
}

// A module finds at logout, on any instance, what it left in the Subject.
func ExampleChain_Logout() {
	ctx := context.Background()
	chain := login.Chain{
		{Module: login.Default{Authenticator: auth}, Flag: login.Requisite},
		{Module: upstream{func(_ context.Context, a *login.Attempt) error {
			a.Subject.Data["upstream.token"] = "token-of-" + a.Identity().UserID
			return nil
		}}},
	}
	who, _ := chain.Login(ctx, identity.Username("alice"), identity.NewPassword("s3cr3t"))
	fmt.Println(chain.Logout(ctx, who))
	// Output:
	// revoking token-of-alice
	// <nil>
}

// The app's table replaces the principals with those that its host understands.
func ExamplePrincipals() {
	modules := login.StandardModules(auth)
	modules["principals"] = login.Factory{Options: []string{"realm"}, New: func(o login.Options) (login.Module, error) {
		return login.Principals{For: func(who identity.Identity) []identity.Principal {
			return []identity.Principal{{Kind: "kerberos", Name: who.UserID + "@" + o["realm"]}}
		}}, nil
	}}
	chain, err := login.ReadChain(strings.NewReader("app { default required; principals required realm=EXAMPLE.ORG; };"), "app", modules)
	if err != nil {
		log.Fatal(err)
	}
	who, _ := chain.Login(context.Background(), identity.Username("alice"), identity.NewPassword("s3cr3t"))
	fmt.Println(who.Subject.Principals)
	// Output: [{kerberos alice@EXAMPLE.ORG}]
}
