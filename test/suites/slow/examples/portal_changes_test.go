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
	c.want(address+"/login", carol, 200, "Enter your code")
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
	newClient(t).want(first+codePage, nil, 200, "<h1>Sign in</h1>")
	newClient(t).want(first+codePage, form("code", freshCode(t)), 403, "Start again")

	c, eavesdropper := newClient(t), atTheCode(t, first)
	c.want(first+"/login", url.Values{"name": {"carol"}, "password": {"singer"}, "remember": {"on"}}, 200, "Enter your code")
	c.want(second, nil, 200, "<h1>Sign in</h1>")
	c.want(second+codePage, form("code", "none"), 403, "The code is wrong.")
	code := freshCode(t)
	c.want(second+codePage, form("code", code[:3]+" "+code[3:]), 200, "in 30 days")
	eavesdropper.want(first+codePage, form("code", code), 403, "That code has been used.")
	eavesdropper.want(first+codePage, form("code", code+" "), 403, "That code has been used.")
	c.want(first+"/security", nil, 200, "One-time code")
}

func TestPasswordsAreLimitedAcrossInstancesAndForms(t *testing.T) {
	t.Parallel()
	embedded, other, _ := startPortal(t)
	p := startOnRedis(t)
	wrong := url.Values{"name": {"bob"}, "password": {"wrong"}}
	for _, at := range [][2]string{{embedded, other}, {p.first, p.second}} {
		c := newClient(t)
		c.want(at[0]+"/login", wrong, 403, "is wrong")
		c.want(at[1]+"/login", bob, 200, "Hello, bob") // starts the count afresh
		for i, page := range []string{"/login", "/login", stepUpPage, stepUpPage, "/login"} {
			c.want(at[i%2]+page, wrong, 403, "is wrong")
		}
		c.want(at[0]+"/login", bob, 429, "Too many attempts")
		c.want(at[1]+stepUpPage, bob, 429, "Too many attempts")
		c.want(at[1], nil, 200, "Hello, bob")
		logIn(t, at[0], alice)
	}
}

func TestThePasswordBuysNoMoreGuessesAtTheCode(t *testing.T) {
	t.Parallel()
	first, second, _ := startPortal(t)
	c := atTheCode(t, first)
	for _, address := range []string{first, second, first, second, first} {
		c.want(address+codePage, form("code", "none"), 403, "The code is wrong.")
	}
	c.want(first+codePage, form("code", freshCode(t)), 403, "Too many wrong codes. Start again.")
	atTheCode(t, second).want(second+codePage, form("code", freshCode(t)), 429, "Too many attempts")
}

func TestAStepUpKeepsTheSignInAndTakesOnlyItsUsersPassword(t *testing.T) {
	t.Parallel()
	p := startOnRedis(t)
	old := p.oldLogin(t, "bob")
	c := newClient(t).hold(old)
	action := p.second + find(t, c.want(p.first+"/security", nil, 200, "Confirm your password"), `class="card[^>]* action="([^"]*)"`)
	c.want(action, url.Values{"name": {"bob"}, "password": {"wrong"}}, 403, "The password is wrong.")
	c.want(action, alice, 200, "Confirm your password")
	newClient(t).want(action, bob, 403, "Start again")
	c.want(action, bob, 200, "How you proved")
	c.want(p.first, nil, 200, `value="milk"`)
	c.want(p.first, nil, 200, string(old.ID()))
	newClient(t).hold(old).want(p.first+"/security", nil, 200, "<h1>Sign in</h1>")
}

func TestAnOrganisationsRolesAndItsSignOutReachOnlyTheBrowsersInIt(t *testing.T) {
	t.Parallel()
	first, second, _ := startPortal(t)
	acme, globex := form("organisation", "acme"), form("organisation", "globex")
	owner := atTheCode(t, first)
	owner.want(first+codePage, form("code", freshCode(t)), 200, "acme/owners")
	laptop, _ := logIn(t, first, dave)
	phone, _ := logIn(t, first, dave)
	outsider, _ := logIn(t, first, bob)

	outsider.want(first+"/organisations/switch", acme, 403, "For members only")
	laptop.want(first+"/organisations/sign-out", acme, 403, "For owners only")
	phone.want(second+"/organisations/switch", globex, 200, "now in globex")
	if page := laptop.want(first, nil, 200, "acme/members"); strings.Contains(page, "globex") {
		t.Errorf("the other browser has switched too:\n%s", page)
	}
	owner.want(second+"/organisations/switch", globex, 200, "now in globex")
	owner.want(first+"/organisations/sign-out", acme, 403, "For owners only")
	owner.want(first+"/organisations/sign-out", globex, 403, "For owners only")
	owner.want(second+"/organisations/switch", acme, 200, "now in acme")

	owner.want(first+"/organisations/sign-out", acme, 200, "You were signed out")
	laptop.want(second, nil, 200, "You were signed out")
	phone.want(second, nil, 200, "globex/members")
	outsider.want(second, nil, 200, "Hello, bob")
}

func TestAnImpersonationShowsAndStaysWithinItsLimits(t *testing.T) {
	t.Parallel()
	first, second, _ := startPortal(t)
	const impersonate, banner = "/admin/impersonate", `id="banner"`
	admin, _ := logIn(t, first, alice)
	user, _ := logIn(t, first, dave)
	user.want(first+impersonate, form("user", "alice"), 403, "For administrators only")
	admin.want(first+impersonate, form("user", "nobody"), 403, "No such user")
	admin.want(first+"/note", form("note", "milk"), 200, "")

	admin.want(first+impersonate, form("user", "dave"), 200, `name="note" value=""`)
	admin.want(second+"/admin", nil, 403, banner)
	admin.want(second+"/security", nil, 403, "Not while acting as someone else")
	admin.want(second+"/organisations/switch", form("organisation", "globex"), 200, banner)
	user.want(second+"/devices", nil, 200, "alice, acting as you")
	admin.want(second+"/admin/return", url.Values{}, 200, "You are yourself again.")
	admin.want(first, nil, 200, `value="milk"`)

	admin.want(first+impersonate, form("user", "alice"), 200, banner)
	admin.want(first+impersonate, form("user", "dave"), 403, "Not while acting as someone else")
	admin.want(first+"/admin/return", url.Values{}, 200, "You are yourself again.")

	admin.want(first+impersonate, form("user", "dave"), 200, banner)
	colleague, _ := logIn(t, second, alice)
	colleague.want(second+"/devices/sign-out-others", url.Values{}, 200, "")
	admin.want(first, nil, 200, "You were signed out")
	user.want(first, nil, 200, "Hello, dave")
}
