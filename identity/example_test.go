package identity_test

import (
	"fmt"

	"github.com/rollcall/rollcall/identity"
)

func ExampleIdentity_IsMemberOf() {
	m, _ := identity.ParseMembership("manager:/sales")
	who := identity.Identity{UserID: "alice", Memberships: []identity.Membership{m}}
	fmt.Println(who.IsMemberOf("/sales", "manager"), who.IsMemberOf("/sales", identity.AnyType), who.IsMemberOf("/sales/east", "manager"))
	// Output: true true false
}

func ExampleGroupRoles() {
	fmt.Println(identity.GroupRoles{Parent: "platform"}.ExtractRoles("alice", []identity.Membership{
		{Type: "member", Group: "/platform/users"},
		{Type: "manager", Group: "/organization/management/board"},
	}))
	// Output: [organization users]
}

func ExampleSubject() {
	fmt.Println(identity.Subject{
		Principals: []identity.Principal{{Kind: identity.UserPrincipal, Name: "alice"}},
		Data:       map[string]string{"upstream-token": "s3cr3t"},
	})
	// Output: {Principals:[{"user" "alice"}] Data:["upstream-token"] SingleLogin:false}
}

func ExampleFindCredential() {
	creds := []identity.Credential{identity.Username("alice"), identity.NewPassword("s3cr3t")}
	password, ok := identity.FindCredential[identity.Password](creds)
	fmt.Println(creds, len(password.Reveal()), ok)
	// Output: [alice [redacted]] 6 true
}
