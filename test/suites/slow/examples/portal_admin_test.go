//go:build unix

package examples

import (
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const impersonate = "/admin/impersonate"

// actAs returns a client in which alice acts as user.
func actAs(t *testing.T, address, user string) client {
	t.Helper()
	c, _ := logIn(t, address, alice)
	c.Post(address+impersonate, form("user", user)).Want(200, "acting as <strong>"+user+"<")
	return c
}

func TestAnImpersonatorSignsNobodyOut(t *testing.T) {
	t.Parallel()
	const refused = "Not while acting as someone else"
	p := startOnRedis(t)
	_, carols, err := p.reg.Conversations.Create(t.Context(), identity.Identity{UserID: "carol"})
	assert.OK(t, err)
	colleague, _ := logIn(t, p.first, dave)
	c := actAs(t, p.first, "carol")
	c.Post(p.second+"/devices/sign-out", form("id", string(carols.ID))).Want(403, refused)
	c.Post(p.second+"/devices/sign-out-others", url.Values{}).Want(403, refused)
	c.Post(p.second+"/organisations/sign-out", form("organisation", "acme")).Want(403, refused)
	c.Post(p.second+stepUpPage, carol).Want(403, refused)
	wantNo(t, c.Get(p.first+"/devices").Want(200, "This device"), "/devices/sign-out")
	wantNo(t, c.Get(p.first+"/organisations").Want(200, "You are here"), "/organisations/sign-out")
	wantConversations(t, p.reg, "carol", 2)
	colleague.Get(p.first).Want(200, "Hello, dave")
}

func TestActingAsAnAdminGivesNoneOfHerPowers(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t, "--config", configWithLongName(t))
	user, _ := logIn(t, first, bob)
	c := actAs(t, first, longName)
	wantNo(t, c.Get(first+"/admin").Want(200, "alice, acting as this user"), "/admin/sign-out", impersonate)
	c.Post(first+"/admin/sign-out", form("user", "bob")).Want(403, "Not while acting as someone else")
	c.Post(first+impersonate, form("user", "bob")).Want(403, "Not while acting as someone else")
	user.Get(first).Want(200, "Hello, bob")
}

func TestTheLogNamesWhoReallyActed(t *testing.T) {
	t.Parallel()
	first, _, process := startPortal(t)
	c := actAs(t, first, "dave")
	c.Post(first+"/note", form("note", "milk")).Want(200, "saved")
	c.Post(first+"/organisations/switch", form("organisation", "globex")).Want(200, "globex")
	c.Post(first+"/admin/return", url.Values{}).Want(200, "You are yourself again.")
	logIn(t, first, bob)
	c.Post(first+"/admin/sign-out", form("user", "bob")).Want(200, "signed out everywhere")
	for _, line := range []string{
		`impersonation .*user=dave .*actor=alice`,
		`saved the note .*user=dave .*actor=alice`,
		`switched organisation .*user=dave .*actor=alice organisation=globex`,
		`logout .*user=dave .*actor=alice reason=logout`,
		`signed out a user .*user=alice conversation=\S+ target=bob`,
	} {
		testenv.Eventually(t, "the log to have "+line, func() bool { return regexp.MustCompile(line).MatchString(process.Output()) })
	}
}

func TestAnAdminCannotActAsHerself(t *testing.T) {
	t.Parallel()
	p := startOnRedis(t)
	c, _ := logIn(t, p.first, alice)
	wantNo(t, c.Post(p.first+impersonate, form("user", " alice ")).Want(403, "That is you"), `id="banner"`)
	wantConversations(t, p.reg, "alice", 1)
}

func TestTheAdminPageShowsTheRolesThatEachSignInHasNow(t *testing.T) {
	t.Parallel()
	first, second, _ := startPortal(t)
	admin, _ := logIn(t, first, alice)
	atTheCode(t, first)
	_, laptop := logIn(t, first, dave)
	c, phone := logIn(t, first, dave)
	c.Post(first+"/organisations/switch", form("organisation", "globex")).Want(200, "globex")
	page := admin.Get(second+"/admin").Want(200, "2 online")
	for id, want := range map[string]string{laptop: "acme/members", phone: "globex/members"} {
		roles := find(t, page.Body, `#`+id[len(id)-6:]+`</code>(.*?)</div>`)
		if !strings.Contains(roles, want) || strings.Count(roles, "/members") != 1 {
			t.Errorf("a sign-in with %s is shown as %s", want, roles)
		}
	}
	wantNo(t, page, "<strong>carol") // she has not given her code
}

func TestASignOutOfNobodyIsNoSuccess(t *testing.T) {
	t.Parallel()
	p := startOnRedis(t)
	admin, _ := logIn(t, p.first, alice)
	admin.Post(p.first+"/admin/sign-out", form("user", "nobody")).Want(403, "No such user")
	admin.Post(p.first+"/admin/sign-out", form("user", "bob")).Want(200, "That user is not signed in anywhere.")
	_, bobs := logIn(t, p.first, bob)
	admin.Post(p.first+"/devices/sign-out", form("id", bobs)).Want(200, "That device is not signed in to your account.")

	p.oldLogin(t, "removed from the directory")
	admin.Post(p.first+"/admin/sign-out", form("user", "removed from the directory")).Want(200, "That user is signed out everywhere.")
}
