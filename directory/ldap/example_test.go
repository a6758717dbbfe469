package ldap_test

import (
	"fmt"
	"log"

	"github.com/rollcall/rollcall/directory/ldap"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
)

func ExampleNew() {
	cfg := ldap.Config{
		URL:             "ldaps://ldap.example.org",
		BindDN:          "cn=searcher,dc=example,dc=org",
		BindPassword:    identity.NewPassword("from a secret store"),
		UserBaseDN:      "ou=people,dc=example,dc=org",
		LoginAttributes: []string{"mail"},
		GroupBaseDN:     "ou=groups,dc=example,dc=org",
	}
	dir, err := ldap.New(cfg) // connects at the first login, not here
	if err != nil {
		log.Fatal(err)
	}
	_ = login.Chain{{Module: login.Default{Authenticator: identity.DirectoryAuthenticator{Directory: dir}}}}

	fmt.Println(cfg.BindDN, cfg.BindPassword)
	// Output: cn=searcher,dc=example,dc=org [redacted]
}
