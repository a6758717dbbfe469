package identity_test

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"golang.org/x/crypto/bcrypt"

	"github.com/rollcall/rollcall/identity"
)

// accounts stands for a table in the app's database.
type accounts map[string]struct{ id, hash, team string }

// decoy is a hash that is nobody's, at the same cost as the real ones.
var decoy = hash("nobody's password")

func (db accounts) FindUser(_ context.Context, name string) (identity.User, error) {
	row, ok := db[strings.ToLower(name)]
	if !ok {
		return identity.User{}, identity.ErrUnknownUser
	}
	return identity.User{ID: row.id, Record: row.hash}, nil
}

func (accounts) CheckPassword(_ context.Context, user identity.User, password identity.Password) (bool, error) {
	stored := cmp.Or(user.Record, decoy) // an unknown user has no Record
	return bcrypt.CompareHashAndPassword([]byte(stored), []byte(password.Reveal())) == nil, nil
}

func (db accounts) Memberships(_ context.Context, user identity.User) ([]identity.Membership, error) {
	return []identity.Membership{{Type: "member", Group: db[user.ID].team}}, nil
}

func hash(password string) string {
	h, _ := bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost) // use 12 or more outside an example
	return string(h)
}

// Three short methods put the default authenticator on an app's own database.
func ExampleDirectory() {
	ctx := context.Background()
	auth := identity.DirectoryAuthenticator{Directory: accounts{"alice": {"alice", hash("s3cr3t"), "/sales"}}}

	userID, _ := auth.ValidateUser(ctx, identity.Username("ALICE"), identity.NewPassword("s3cr3t"))
	who, _ := auth.CreateIdentity(ctx, userID)
	fmt.Println(who.UserID, who.Memberships, who.Roles)

	for _, name := range []identity.Username{"alice", "nobody"} {
		_, err := auth.ValidateUser(ctx, name, identity.NewPassword("a guess"))
		fmt.Println(err)
	}
	// Output:
	// alice [member:/sales] [sales]
	// identity: invalid credentials
	// identity: invalid credentials
}
