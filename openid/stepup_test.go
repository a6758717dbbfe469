package openid_test

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

func TestAStepUpNeedsAFreshAuthTimeOfTheSameUser(t *testing.T) {
	a := withSigner(t, openid.Config{UserClaim: "name"})
	user := claims{"sub": "1", "name": "alice", "sid": "1", "auth_time": ago(time.Hour)}
	b := a.logIn(user)
	first := a.conversation(b)
	for name, flaw := range map[string]claims{
		"no auth_time":                     {"auth_time": nil},
		"an old auth_time":                 {"auth_time": ago(2 * time.Minute)},
		"a future auth_time":               {"auth_time": ago(-time.Hour)},
		"another subject of the same name": {"auth_time": ago(0), "sub": "2"},
		"another name":                     {"auth_time": ago(0), "name": "bob", "sid": "2"},
	} {
		page := b.Get(a.callback(a.begin(b, "?max_age=0"), overlay(user, flaw)))
		if c := a.conversation(b); page.Status != http.StatusForbidden || c.ID != first.ID || c.ProvedWithin("", 30*time.Minute) || len(c.Tags()) != 2 {
			t.Fatalf("%s: status %d; %s authenticated at %v", name, page.Status, c.ID, c.AuthenticatedAt())
		}
	}
	a.want(http.StatusSeeOther, a.try(b, overlay(user, claims{"auth_time": ago(0)})))
	if c := a.conversation(b); c.ID != first.ID || !c.ProvedWithin("", 30*time.Minute) {
		t.Errorf("%s authenticated at %v", c.ID, c.AuthenticatedAt())
	}
}

func TestALoginByPasswordStepsUpThroughTheProviderAndThenEndsWithIt(t *testing.T) {
	a := withSigner(t, openid.Config{})
	b := a.browser()
	b.Get(a.url + "/password?user=alice")
	first := a.conversation(b)
	a.want(http.StatusForbidden, a.try(b, claims{"sub": "bob", "auth_time": ago(0)}))
	a.want(http.StatusSeeOther, a.try(b, claims{"sub": "alice", "auth_time": ago(0)}))
	if c := a.conversation(b); c.ID != first.ID {
		t.Errorf("the conversation is %s, and was %s", c.ID, first.ID)
	}
	a.sendLogout(http.StatusOK, a.logoutToken(alice))
	a.wantUser("", b)
}

func TestAnImpersonationCannotStepUp(t *testing.T) {
	a := withSigner(t, openid.Config{})
	b := a.logIn(alice)
	begun := a.begin(b, "")
	b.Get(a.url + "/impersonate?user=bob")
	a.want(http.StatusForbidden, b.Get(a.url+"/auth/login"))
	a.want(http.StatusForbidden, b.Get(a.callback(begun, claims{"sub": "bob", "auth_time": ago(0)})))
	if c := a.conversation(b); len(c.Tags()) > 0 || c.ProvedWithin("", time.Hour) {
		t.Errorf("the impersonation has the tags %v, and authenticated at %v", c.Tags(), c.AuthenticatedAt())
	}
}

func TestStepUpsNeverRunOutOfRoom(t *testing.T) {
	var names []string
	for i := range 62 {
		names = append(names, fmt.Sprint(i))
	}
	a := withSigner(t, openid.Config{Options: func(identity.Identity) []registry.Option { return []registry.Option{registry.WithTags(names...)} }})
	b := a.logIn(claims{"sub": "alice", "amr": names})
	first := a.conversation(b)
	for i, wantKept := range []bool{true, false} { // the methods are full, and then the tags too
		a.want(http.StatusSeeOther, a.try(b, claims{"sub": "alice", "auth_time": ago(0), "sid": names[i], "amr": "otp"}))
		if c := a.conversation(b); (c.ID == first.ID) != wantKept || !c.ProvedWithin("", time.Hour) {
			t.Errorf("after step-up %d, the conversation is %s, of %v; it was %s", i+1, c.ID, c.AuthenticatedAt(), first.ID)
		}
	}
}

func TestANewLoginBringsTheRolesThatHaveChangedAtTheProvider(t *testing.T) {
	a := withSigner(t, openid.Config{RolesClaim: "roles"})
	with := func(roles ...string) claims { return claims{"sub": "alice", "auth_time": ago(0), "roles": roles} }
	b := a.browser()
	otherTab := a.begin(b, "")
	a.want(http.StatusSeeOther, a.try(b, with("admins", "staff", "owners")))
	b.Get(a.url + "/cart")
	a.want(http.StatusSeeOther, b.Get(a.callback(otherTab, with("admins", "staff"))))
	assert.Equal(t, "the roles after a tab's login", fmt.Sprint(a.conversation(b).Identity.Roles), "[admins staff]")

	old := registry.Token(a.cookies(b, "rollcall")[0].Value)
	a.want(http.StatusSeeOther, a.try(b, with("staff", "auditors")))
	assert.Equal(t, "the old token's roles", fmt.Sprint(assert.Must(a.reg.Conversations.Peek(t.Context(), old)).Identity.Roles), "[staff]")
	assert.Equal(t, "the roles", fmt.Sprint(a.conversation(b).Identity.Roles), "[staff auditors]")
	wantCart(t, a.conversation(b), "tea")

	assert.OK(t, a.reg.Identities.Register(t.Context(), identity.Identity{UserID: "alice", Roles: []string{"staff"}}))
	a.want(http.StatusSeeOther, a.try(b, with("auditors", "staff")))
	assert.Equal(t, "the roles that the app has chosen since", fmt.Sprint(a.conversation(b).Identity.Roles), "[staff]")
}

func TestAUserWhomTheChainNoLongerAllowsLosesTheConversation(t *testing.T) {
	a := withSigner(t, openid.Config{RolesClaim: "roles", Chain: login.Chain{{Module: login.Func(func(ctx context.Context, at *login.Attempt) error {
		if c, _ := identity.FindCredential[openid.Claims](at.Credentials); !c.Identity.HasRole("staff") {
			return openid.ErrNotAllowed
		}
		return openid.Identify(ctx, at)
	})}}})
	b := a.logIn(claims{"sub": "alice", "roles": "staff"})
	a.try(b, alice).Want(http.StatusForbidden, "no access")
	a.wantUser("", b)
}

func TestAFailuresPageShowsTheProvidersWordsAsTextAndLeadsOn(t *testing.T) {
	a := withSigner(t, openid.Config{})
	b := a.browser()
	query := url.Values{"state": a.begin(b, `?next=/a"b`)["state"], "error": {"access_denied"}, "error_description": {"<script>"}}
	page := b.Get(a.url+"/auth/callback?"+query.Encode(), "Accept", "text/html").Want(http.StatusForbidden, "&lt;script&gt;")
	page.Want(http.StatusForbidden, `href="/auth/callback?again=1&amp;next=%2Fa%22b&amp;prompt=login"`)
	assert.Equal(t, "the prompt", a.parse(b.Get(a.url+"/auth/callback?again=1&prompt=login").Header.Get("Location")).Query().Get("prompt"), "login")
}
