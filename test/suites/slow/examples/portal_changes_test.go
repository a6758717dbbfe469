//go:build unix

package examples

import (
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/pquerna/otp/totp"

	"github.com/rollcall/rollcall/test/rigs/assert"
)

func form(name, value string) url.Values { return url.Values{name: {value}} }

// atTheCode returns a client that has given carol's password.
func atTheCode(t *testing.T, address string) client {
	t.Helper()
	c := newClient(t)
	c.Post(address+"/login", carol).Want(200, "Enter your code")
	return c
}

// freshCode is the next one, which stays valid for a minute or more.
func freshCode(t *testing.T) string {
	code, err := totp.GenerateCode(carolsSecret, time.Now().Add(30*time.Second))
	assert.OK(t, err)
	return code
}

func TestThePasswordAloneOpensNothingAndACodeIsGoodOnce(t *testing.T) {
	t.Parallel()
	first, second, _ := startPortal(t)
	newClient(t).Get(first+codePage).Want(200, "<h1>Sign in</h1>")
	newClient(t).Post(first+codePage, form("code", freshCode(t))).Want(403, "Start again")

	c, eavesdropper := newClient(t), atTheCode(t, first)
	c.Post(first+"/login", url.Values{"name": {"carol"}, "password": {"singer"}, "remember": {"on"}}).Want(200, "Enter your code")
	c.Get(second).Want(200, "<h1>Sign in</h1>")
	c.Post(second+codePage, form("code", "none")).Want(403, "The code is wrong.")
	code := freshCode(t)
	c.Post(second+codePage, form("code", code[:3]+" "+code[3:])).Want(200, "in 30 days")
	eavesdropper.Post(first+codePage, form("code", code)).Want(403, "That code has been used.")
	eavesdropper.Post(first+codePage, form("code", code+" ")).Want(403, "That code has been used.")
	c.Get(first+"/security").Want(200, "One-time code")
}

func TestPasswordsAreLimitedAcrossInstancesAndForms(t *testing.T) {
	t.Parallel()
	embedded, other, _ := startPortal(t)
	p := startOnRedis(t)
	wrong := url.Values{"name": {"bob"}, "password": {"wrong"}}
	for _, at := range [][2]string{{embedded, other}, {p.first, p.second}} {
		c := newClient(t)
		c.Post(at[0]+"/login", wrong).Want(403, "is wrong")
		c.Post(at[1]+"/login", bob).Want(200, "Hello, bob") // starts the count afresh
		for i, page := range []string{"/login", "/login", stepUpPage, stepUpPage, "/login"} {
			c.Post(at[i%2]+page, wrong).Want(403, "is wrong")
		}
		c.Post(at[0]+"/login", bob).Want(429, "Too many attempts")
		c.Post(at[1]+stepUpPage, bob).Want(429, "Too many attempts")
		c.Get(at[1]).Want(200, "Hello, bob")
		logIn(t, at[0], alice)
	}
}

func TestThePasswordBuysNoMoreGuessesAtTheCode(t *testing.T) {
	t.Parallel()
	first, second, _ := startPortal(t)
	c := atTheCode(t, first)
	for _, address := range []string{first, second, first, second} {
		c.Post(address+codePage, form("code", "none")).Want(403, "The code is wrong.")
	}
	c.Post(first+codePage, form("code", "none")).Want(403, "Too many wrong codes. Start again.")
	c.Post(first+codePage, form("code", freshCode(t))).Want(403, "Too many wrong codes. Start again.")
	atTheCode(t, second).Post(second+codePage, form("code", freshCode(t))).Want(429, "Too many attempts")
}

func TestAStepUpKeepsTheSignInAndTakesOnlyItsUsersPassword(t *testing.T) {
	t.Parallel()
	p := startOnRedis(t)
	old := p.oldLogin(t, "bob")
	c := newClient(t).hold(old)
	action := p.second + find(t, c.Get(p.first+"/security").Want(200, "Confirm your password").Body, `class="card[^>]* action="([^"]*)"`)
	c.Post(action, url.Values{"name": {"bob"}, "password": {"wrong"}}).Want(403, "The password is wrong.")
	c.Post(action, alice).Want(403, "The password is wrong.")
	newClient(t).Post(action, bob).Want(401, "Please sign in")
	c.Post(action, bob).Want(200, "How you proved")
	c.Get(p.first).Want(200, `value="milk"`)
	c.Get(p.first).Want(200, string(old.ID()))
	newClient(t).hold(old).Get(p.first+"/security").Want(200, "Confirm your password") // within its grace, the old token has gained nothing
}

func TestAnOrganisationsRolesAndItsSignOutReachOnlyTheBrowsersInIt(t *testing.T) {
	t.Parallel()
	first, second, _ := startPortal(t)
	acme, globex := form("organisation", "acme"), form("organisation", "globex")
	owner := atTheCode(t, first)
	owner.Post(first+codePage, form("code", freshCode(t))).Want(200, "acme/owners")
	laptop, _ := logIn(t, first, dave)
	phone, _ := logIn(t, first, dave)
	outsider, _ := logIn(t, first, bob)

	outsider.Post(first+"/organisations/switch", acme).Want(403, "For members only")
	laptop.Post(first+"/organisations/sign-out", acme).Want(403, "For owners only")
	phone.Post(second+"/organisations/switch", globex).Want(200, "now in globex")
	if page := laptop.Get(first).Want(200, "acme/members").Body; strings.Contains(page, "globex") {
		t.Errorf("the other browser has switched too:\n%s", page)
	}
	owner.Post(second+"/organisations/switch", globex).Want(200, "now in globex")
	owner.Post(first+"/organisations/sign-out", acme).Want(403, "For owners only")
	owner.Post(first+"/organisations/sign-out", globex).Want(403, "For owners only")
	owner.Post(second+"/organisations/switch", acme).Want(200, "now in acme")

	owner.Post(first+"/organisations/sign-out", acme).Want(200, "You have signed out everyone in the organisation")
	owner.Get(second).Want(200, "<h1>Sign in</h1>")
	laptop.Get(second).Want(200, "by carol: everyone in acme was signed out")
	phone.Get(second).Want(200, "globex/members")
	outsider.Get(second).Want(200, "Hello, bob")
}

func TestAnImpersonationShowsAndStaysWithinItsLimits(t *testing.T) {
	t.Parallel()
	first, second, _ := startPortal(t)
	const banner = `id="banner"`
	admin, _ := logIn(t, first, alice)
	user, _ := logIn(t, first, dave)
	user.Post(first+impersonate, form("user", "alice")).Want(403, "For administrators only")
	admin.Post(first+impersonate, form("user", "nobody")).Want(403, "No such user")
	admin.Post(first+"/note", form("note", "milk")).Want(200, "")

	admin.Post(first+impersonate, form("user", "dave")).Want(200, `name="note" value=""`)
	admin.Get(second+"/admin").Want(403, banner)
	admin.Get(second+"/security").Want(403, "Not while acting as someone else")
	admin.Post(second+"/organisations/switch", form("organisation", "globex")).Want(200, banner)
	user.Get(second+"/devices").Want(200, "alice, acting as you")
	admin.Post(second+"/admin/return", url.Values{}).Want(200, "You are yourself again.")
	admin.Get(first).Want(200, `value="milk"`)

	admin.Post(first+impersonate, form("user", "dave")).Want(200, banner)
	colleague, _ := logIn(t, second, alice)
	colleague.Post(second+"/devices/sign-out-others", url.Values{}).Want(200, "")
	admin.Get(first).Want(200, "You were signed out")
	user.Get(first).Want(200, "Hello, dave")
}
