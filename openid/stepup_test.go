package openid_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/registry"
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
		page := a.try(b, overlay(user, flaw))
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
