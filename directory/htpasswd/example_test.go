package htpasswd_test

import (
	"context"
	"fmt"
	"log"

	"github.com/rollcall/rollcall/directory/htpasswd"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
)

func ExampleOpen() {
	dir, err := htpasswd.Open(htpasswd.Config{PasswordFile: "testdata/users", GroupFile: "testdata/groups"})
	if err != nil {
		log.Fatal(err)
	}
	auth := identity.DirectoryAuthenticator{Directory: dir, Roles: identity.GroupRoles{Parent: "platform"}}
	chain := login.Chain{{Module: login.Default{Authenticator: auth}}}

	who, err := chain.Login(context.Background(), identity.Username("alice"), identity.NewPassword("alice-secret"))
	fmt.Println(who.UserID, who.Memberships, who.Roles, err)
	// Output: alice [member:/admin member:/platform/users] [admin users] <nil>
}
