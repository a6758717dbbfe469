package serve

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func (r *replica) auth(path string, token registry.Token, headers ...string) webtest.Page {
	r.t.Helper()
	return webtest.Send(r.t, http.MethodGet, r.public+path, "", append(headers, "Cookie", "__Host-rollcall="+string(token))...)
}

func TestForwardAuthAsksForWhatItsQuerySays(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil)
	admin, _ := s.login(alice)
	user, _ := s.login(bob)
	for query, want := range map[string]string{
		"":                             "200 200 401",
		"?role=admins":                 "200 403 401",
		"?role=admins&role=auditors":   "403 403 401",
		"?member=manager:/sales":       "200 403 401",
		"?member=*:%2Fsales":           "200 403 401",
		"?role=admins&member=x:/sales": "403 403 401",
		"?roles=admins":                "500 500 500",
		"?role=":                       "500 500 500",
		"?member=/sales":               "500 500 500",
		"?role=admins;x":               "500 500 500",
	} {
		for _, path := range []string{"/auth" + query, "/auth/redirect" + query} {
			assert.Equal(t, path, fmt.Sprint(r.auth(path, admin).Status, r.auth(path, user).Status, r.auth(path, "").Status), want)
		}
	}
	assert.Equal(t, "memberships", r.auth("/auth", admin).Header.Get("Rollcall-Memberships"), "manager:%2Fsales")
	assert.Equal(t, "a bearer token", r.auth("/auth", "", "Authorization", "Bearer "+string(admin)).Status, 401)
}

func TestForwardAuthRenewsUnlessToldNotTo(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil)
	token, renewed := s.renewable()
	assert.Equal(t, "let in", r.auth("/auth?renew=false", token).Status+r.auth("/auth/redirect?renew=false", token).Status, 400)
	assert.Equal(t, "renewed by those", renewed(), false)
	r.auth("/auth/redirect", token, "X-Forwarded-Uri", "/?renew=false")
	assert.Equal(t, "renewed", renewed(), true)
}

func TestForwardAuthRefusesARequestWithAnyHeaderOfOurs(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil)
	token, _ := s.login(bob)
	for name, want := range map[string]int{
		"Rollcall-Roles": 403, "ROLLCALL-TENANT": 403, "rollcall_user": 403, "Rollcall.User": 403, "Rollcaller": 200, "X-Rollcall-User": 200,
	} {
		assert.Equal(t, name, r.auth("/auth", token, name, "").Status, want)
		assert.Equal(t, name, r.auth("/auth/redirect", token, name, "admins").Status, want)
	}
}

func TestOnlyABrowserThatWantsAPageIsSentToLogIn(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(variables{"ROLLCALL_COOKIE_NAME": "shop"}, "--login-url=/login", "--bearer")
	visit := func(path string, headers ...string) string {
		got := r.auth(path, "", headers...)
		return fmt.Sprint(got.Status, got.Header.Get("Location"))
	}
	assert.Equal(t, "a page", visit("/auth/redirect", "X-Forwarded-Uri", "/a%20b?c=1&d=2"), "303/login?next=%2Fa%2520b%3Fc%3D1%26d%3D2")
	assert.Equal(t, "another site", visit("/auth/redirect", "X-Forwarded-Uri", "//elsewhere.test/"), "303/login?next=%2F")
	assert.Equal(t, "no URI", visit("/auth/redirect?role=admins"), "303/login?next=%2F")
	assert.Equal(t, "a form", visit("/auth/redirect", "X-Forwarded-Method", "POST"), "401")
	assert.Equal(t, "a script", visit("/auth/redirect", "Sec-Fetch-Mode", "cors"), "401")
	assert.Equal(t, "nginx's question", visit("/auth"), "401")

	token, _ := s.login(bob)
	assert.Equal(t, "the app's cookie", visit("/auth/redirect", "Cookie", "shop="+string(token)), "200")
	assert.Equal(t, "a bearer token", visit("/auth/redirect", "Authorization", "Bearer "+string(token)), "200")
}
