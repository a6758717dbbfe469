//go:build unix

package examples

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func wantNo(t *testing.T, page webtest.Page, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if strings.Contains(page.Body, text) {
			t.Errorf("%s has %q:\n%s", page.URL, text, page.Body)
		}
	}
}

func TestNoRefusalIsTheAnswerToItsForm(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t)
	admin, _ := logIn(t, first, alice)
	user, _ := logIn(t, first, bob)
	for _, c := range []struct {
		client
		path   string
		form   url.Values
		status int
		text   string
	}{
		{newClient(t), "/login", url.Values{"name": {"dave"}, "password": {"wrong"}}, 403, `value="dave"`},
		{newClient(t), "/login", url.Values{"name": {"\"a; b\"\n"}, "password": {"wrong"}}, 403, `value="&#34;a; b&#34;"`},
		{newClient(t), "/login", url.Values{"name": {strings.Repeat("é", 3000)}, "password": {"wrong"}}, 403, `name="name" value=""`},
		{user, "/login", url.Values{"name": {"dave"}, "password": {"wrong"}}, 403, "is wrong"},
		{atTheCode(t, first), codePage, form("code", "none"), 403, "The code is wrong."},
		{user, codePage, form("code", "none"), 403, "That sign-in has ended."},
		{user, stepUpPage, form("password", "wrong"), 403, "The password is wrong."},
		{user, "/note", form("note", strings.Repeat("x", 65<<10)), 400, "Nothing was changed"},
		{user, "/organisations/switch", form("organisation", "acme"), 403, "For members only"},
		{user, "/admin/sign-out", form("user", "alice"), 403, "For administrators only"},
		{admin, "/admin/impersonate", form("user", "nobody"), 403, "No such user"},
		{newClient(t), "/note", form("note", "milk"), 401, "Please sign in"},
	} {
		follow := c.Client.CheckRedirect
		next := c.NoRedirects().Post(first+c.path, c.form).Want(http.StatusSeeOther, "").Header.Get("Location")
		c.Client.CheckRedirect = follow
		if strings.Contains(next, "dave") {
			t.Errorf("the name is in the address %s", next)
		}
		c.Get(first+next).Want(c.status, c.text)
	}
	user.Get(first+"/refused/signed-out?next=/devices").Want(200, "This device")
	user.Get(first+"/refused/%3Cb%3E").Want(404, "No such page")
	user.Get(first+"/refused/not-member?next=//elsewhere.example").Want(403, `href="/">Go back`)
}

func TestACodeThatMustWaitUsesUpNoTry(t *testing.T) {
	t.Parallel()
	p := startOnRedis(t)
	guesser := atTheCode(t, p.first)
	for range 5 {
		guesser.Post(p.first+codePage, form("code", "none")).Want(403, "")
	}
	c := atTheCode(t, p.first)
	for range 6 {
		c.Post(p.second+codePage, form("code", freshCode(t))).Want(429, "Too many attempts")
	}
	counts := p.redis.Keys(t.Context(), prefix+":{app}:rate:"+identity.MethodOneTimeCode+":*").Val()
	assert.OK(t, p.redis.Del(t.Context(), counts...).Err()) // as waiting does
	c.Post(p.first+codePage, form("code", freshCode(t))).Want(200, "Hello, carol")
}

func TestARightCodeIsNoFailedAttemptWhenTheLoginIsRefused(t *testing.T) {
	t.Parallel()
	p := startOnRedis(t)
	who := identity.Identity{UserID: "carol", Subject: identity.Subject{SingleLogin: true}}
	_, _, err := p.reg.Conversations.Create(t.Context(), who)
	assert.OK(t, err)
	token, _, err := p.reg.Conversations.CreatePending(t.Context(), who)
	assert.OK(t, err)
	c := newClient(t)
	c.Client.Jar.SetCookies(assert.Must(url.Parse(p.first)), []*http.Cookie{{Name: "rollcall-pending", Value: string(token)}})
	c.Post(p.first+codePage, form("code", freshCode(t))).Want(403, "signed in on another device")
	assert.Equal(t, "counts of attempts", len(p.redis.Keys(t.Context(), prefix+":{app}:rate:*").Val()), 0)
}

func TestACodeFormInASecondTabGoesOnOnceTheSignInHasSucceeded(t *testing.T) {
	t.Parallel()
	first, second, _ := startPortal(t)
	c := atTheCode(t, first)
	c.Post(first+codePage, form("code", freshCode(t))).Want(200, "Hello, carol")
	for _, code := range []string{freshCode(t), "none"} {
		c.Post(second+codePage+"?next=/devices", form("code", code)).Want(200, "This device")
	}
	c.Get(second+codePage+"?next=/devices").Want(200, "This device")
}

func TestWithRedisHungEachFormFailsWithinOneTimeout(t *testing.T) {
	t.Parallel()
	const timeout = 3 * time.Second
	server := redistest.Start(t)
	// go-redis's own timeout is as long as the test's patience, so only the portal's can end a call.
	first, _, _ := startPortal(t, "--redis", server.URL()+"?read_timeout="+testenv.Patience.String(), "--timeout", timeout.String())
	user, _ := logIn(t, first, bob)
	pending, visitor := atTheCode(t, first), newClient(t)
	server.Pause(t)
	for _, c := range []struct {
		client
		path string
		form url.Values
	}{{visitor, "/login", alice}, {pending, codePage, form("code", "secret")}, {user, stepUpPage, form("password", "secret")}} {
		began := time.Now()
		page := c.Post(first+c.path, c.form).Want(503, "Try again")
		if took := time.Since(began); took >= 2*timeout {
			t.Errorf("%s took %v, with a timeout of %v", c.path, took, timeout)
		}
		wantNo(t, page, "wonderland", "secret")
		assert.Equal(t, "the way back", find(t, page.Body, `href="([^"]*)">Try again`), c.path+"?next=%2F")
	}
	visitor.Get(first+"/login").Want(200, `value="alice"`)
	// "Try again" must not turn another site's form into the portal's own.
	wantNo(t, user.Post(first+"/note", form("note", "planted"), "Sec-Fetch-Site", "cross-site"), "planted")
}
