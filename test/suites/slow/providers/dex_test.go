package providers

import (
	"context"
	"net/http"
	"net/url"
	"os/exec"
	"testing"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

const dexUser = "Alice@Example.test"

// loggedInAtDex returns an app, and a browser that has logged in to it. This Dex keeps no session,
// and has no auth_time, sid, userinfo or logout.
func loggedInAtDex(t *testing.T, cfg openid.Config) (*app, *webtest.Browser) {
	t.Parallel()
	program, address := testenv.Program(t, "rollcall-dex"), testenv.FreeAddress(t)
	a, b := newApp(t), webtest.NewBrowser(t)
	cfg.Issuer, cfg.Scopes, cfg.UserClaim = "http://"+address+"/dex", []string{"email", "groups"}, "email"
	a.start(exec.Command(program, address, a.url+"/auth/callback"), cfg, address)
	withPassword(b, a.url+"/private?a=1").Want(http.StatusOK, dexUser+" at /private?a=1")
	return a, b
}

// withPassword opens an address that must lead to Dex's form, and fills that in once.
func withPassword(b *webtest.Browser, address string) webtest.Page {
	return b.Submit(b.Get(address).Want(http.StatusOK, `name="password"`), url.Values{"login": {dexUser}, "password": {"password"}})
}

func TestDexLogsInWithAVerifiedDomainAndNoUserinfo(t *testing.T) {
	keepDomain := login.Func(func(ctx context.Context, attempt *login.Attempt) error {
		claims, _ := identity.FindCredential[openid.Claims](attempt.Credentials)
		attempt.Subject.Data["domain"] = claims.Domain
		return openid.Identify(ctx, attempt)
	})
	a, _ := loggedInAtDex(t, openid.Config{GroupsClaim: "groups", Chain: login.Chain{{Module: keepDomain}}})
	assert.Equal(t, "the domain", a.conversation(dexUser).Identity.Subject.Data["domain"], "example.test")
	assert.Equal(t, "warnings of the claim that Dex left out", a.log.Count("claim=groups"), 1)
}

func TestDexLoginWhileLoggedInGoesOnToNext(t *testing.T) {
	a, b := loggedInAtDex(t, openid.Config{})
	before := a.conversation(dexUser).ID
	withPassword(b, a.url+"/auth/login?next=/onward").Want(http.StatusOK, dexUser+" at /onward")
	assert.Equal(t, "the conversation", a.conversation(dexUser).ID, before)
}

func TestDexCannotProveARecentLogin(t *testing.T) {
	a, b := loggedInAtDex(t, openid.Config{})
	withPassword(b, a.url+"/recent").Want(http.StatusForbidden, "the provider has not confirmed one")
	assert.Equal(t, "lines that give the cause", a.log.Count("the ID token has no auth_time"), 1)
	b.Get(a.url+"/private").Want(http.StatusOK, dexUser)
}

func TestDexLogoutStaysInTheApp(t *testing.T) {
	a, b := loggedInAtDex(t, openid.Config{})
	b.Post(a.url+"/auth/logout", nil).Want(http.StatusOK, "nobody at /bye")
	assert.Equal(t, "conversations", len(assert.Must(a.reg.Conversations.List(t.Context(), dexUser))), 0)
}

func TestDexLetsARevokedUserBackInByPassword(t *testing.T) {
	a, b := loggedInAtDex(t, openid.Config{})
	a.revoke(dexUser)
	withPassword(b, a.url+"/private").Want(http.StatusOK, dexUser+" at /private")

	// Without the cookie, only the first token shows who it is; nothing in it shows that a password was typed.
	a.revoke(dexUser)
	b = webtest.NewBrowser(t)
	again := withPassword(b, a.url+"/private").Want(http.StatusOK, `name="password"`)
	withPassword(b, again.URL.String()).Want(http.StatusOK, dexUser+" at /private")
	withPassword(webtest.NewBrowser(t), a.url+"/private").Want(http.StatusOK, dexUser+" at /private")
}
