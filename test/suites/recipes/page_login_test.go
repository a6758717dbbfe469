package recipes

import (
	"context"
	"errors"
	"net/http"
	"os"

	"github.com/rollcall/rollcall/directory/htpasswd"
	"github.com/rollcall/rollcall/directory/ldap"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
	"github.com/rollcall/rollcall/registry"
)

// All below is the Go of docs/login.md.

func loadChain() (login.Chain, error) {
	directory, err := htpasswd.Open(htpasswd.Config{PasswordFile: "users", GroupFile: "groups"})
	if err != nil {
		return nil, err
	}
	return login.LoadChain("login.conf", "portal", login.StandardModules(identity.DirectoryAuthenticator{Directory: directory}))
}

func signIn(w http.ResponseWriter, r *http.Request, chain login.Chain) error {
	who, err := chain.Login(r.Context(), identity.Username(r.PostFormValue("name")),
		identity.NewPassword(r.PostFormValue("password")), identity.ClientCertificate(r.TLS))
	if err != nil {
		return err
	}
	if _, err := sessions.Login(w, r, who); err != nil {
		// Undo the login here. If it was stored before it failed, the listener does so too.
		return errors.Join(err, chain.Logout(r.Context(), who))
	}
	return nil
}

func runLogouts(ctx context.Context, chain login.Chain) error {
	listener := expiry.Listener{Registry: reg, Logout: func(ctx context.Context, e registry.Ended) error {
		return chain.Logout(ctx, e.Identity)
	}}
	return listener.Run(ctx)
}

func withTickets(auth identity.Authenticator) login.Modules {
	modules := login.StandardModules(auth)
	modules["sso"] = login.Factory{Options: []string{"url"}, New: func(o login.Options) (login.Module, error) {
		return login.Func(func(ctx context.Context, a *login.Attempt) error {
			name, token, err := redeemTicket(ctx, o["url"], a.Credentials)
			if err != nil {
				return err
			}
			a.Vouch(name)                       // for identity-set, next in the file
			a.Subject.Data["sso.token"] = token // comes back at logout
			return nil
		}), nil
	}}
	return modules
}

func openLDAP() (*ldap.Directory, error) {
	return ldap.New(ldap.Config{
		URL:          "ldaps://ldap.example.org",
		BindDN:       "cn=searcher,dc=example,dc=org",
		BindPassword: identity.NewPassword(os.Getenv("LDAP_PASSWORD")),
		UserBaseDN:   "ou=people,dc=example,dc=org",
		GroupBaseDN:  "ou=groups,dc=example,dc=org",
	})
}
