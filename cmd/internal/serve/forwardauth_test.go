package serve

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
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

func TestARouteCanAskForAnyOfSeveralRolesARecentLoginOrAMethod(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil, "--login-url=/login")
	old, _ := s.login(alice, registry.AuthenticatedAt(time.Now().Add(-time.Hour)), registry.WithMethods("otp"))
	fresh, _ := s.login(bob)
	for query, want := range map[string]string{
		"any_role=owners&any_role=admins":       "200 403",
		"any_role=owners&any_member=*:/sales":   "200 403",
		"any_role=admins&role=owners":           "403 403",
		"max_age=600":                           "401/login?max_age=0&next=%2Fa 200",
		"method=otp":                            "200 401/login?method=otp&next=%2Fa",
		"method=otp&max_age=600&role=admins":    "401/login?method=otp&next=%2Fa 403",
		"max_age=0":                             "500 500",
		"max_age=600&max_age=60":                "500 500",
		"login=optional&role=admins":            "500 500",
		"login=no":                              "500 500",
		strings.Repeat("any_role=admins&", 257): "500 500",
	} {
		var got []string
		for _, token := range []registry.Token{old, fresh} {
			page := r.auth("/auth?"+query, token, "X-Forwarded-Uri", "/a")
			got = append(got, fmt.Sprint(page.Status, page.Header.Get("Rollcall-Login")))
		}
		assert.Equal(t, fmt.Sprintf("%.50s", query), strings.Join(got, " "), want)
	}
}

func verdict(page webtest.Page) string {
	return fmt.Sprint(page.Status, page.Header["Rollcall-User"], page.Header.Get("Location"))
}

func TestARouteThatNeedsNoLoginStillGetsOnlyTrueHeaders(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil, "--login-url=/login")
	token, _ := s.login(bob)
	ask := func(login string, token registry.Token, headers ...string) string {
		return verdict(r.auth("/auth/redirect?login="+login, token, append(headers, "X-Forwarded-Uri", "/blog/")...))
	}
	assert.Equal(t, "optional, logged in", ask("optional", token), "200 [bob]")
	assert.Equal(t, "optional, not logged in", ask("optional", ""), "200 []")
	assert.Equal(t, "optional, from another site", ask("optional", token, "X-Forwarded-Method", "POST", "Sec-Fetch-Site", "cross-site"), "200 []")
	assert.Equal(t, "forged", ask("none", "", "Rollcall-User", "alice"), "403 []")
	assert.Equal(t, "as Envoy would pass on a client's URL", r.auth("/auth/redirect?login=none", "").Status, 500)
	for path, want := range map[string]int{"/blog/../a": 403, "/a/%2E%2e/blog/": 403, "/blog/..;/a": 403, `/blog\..`: 403, "/blog/a..b/.c?../": 200} {
		assert.Equal(t, path, r.auth("/auth?login=none", "", "X-Forwarded-Uri", path).Status, want)
	}
	s.allow("-hgetall")
	assert.Equal(t, "without Redis", ask("none", token)+", "+ask("optional", token), "200 [], 503 []")
}

func TestOnlyARealPreflightPasses(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil)
	token, _ := s.login(bob)
	preflight := []string{"X-Forwarded-Method", "OPTIONS", "Origin", "https://other.test", "Access-Control-Request-Method", "PUT"}
	assert.Equal(t, "by Caddy", verdict(r.auth("/auth/redirect?role=admins", token, preflight...)), "200 []")
	assert.Equal(t, "by nginx", verdict(webtest.Send(t, "OPTIONS", r.public+"/auth", "", preflight...)), "200 []")
	assert.Equal(t, "a GET whose headers nginx has passed on", r.auth("/auth", "", preflight...).Status, 401)
	assert.Equal(t, "another OPTIONS", r.auth("/auth/redirect", "", preflight[:4]...).Status, 401)
}

func TestEnvoysQuestionIsJudgedByItsPathAndNeverByTheClientsQuery(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil, "--login-url=/login")
	token, _ := s.login(bob)
	assert.Equal(t, "a user", verdict(r.auth("/auth/orders/1?role=x&page=2", token)), "200 [bob]")
	assert.Equal(t, "nobody", verdict(r.auth("/auth/orders//1?login=none", "")), "303 []/login?next=%2Forders%2F%2F1%3Flogin%3Dnone")
	assert.Equal(t, "a condition", verdict(r.auth("/envoy/role=admins/orders/1", token)), "403 []")
	assert.Equal(t, "a client's condition", verdict(r.auth("/envoy/login=required/login=none/?login=none", "", "Sec-Fetch-Mode", "cors")), "401 []")
	assert.Equal(t, "a forged method", webtest.Send(t, "POST", r.public+"/auth/orders", "",
		"Cookie", "__Host-rollcall="+string(token), "X-Forwarded-Method", "GET", "Sec-Fetch-Site", "cross-site").Status, 403)
	assert.Equal(t, "another proxy's slip", r.auth("/auth/redirect/?role=admins", token, "X-Forwarded-Uri", "/").Status, 500)
}

func TestHeadersThatAreTooLargeAreNamedAndCanBeLeftOut(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil)
	token, _ := s.login(identity.Identity{UserID: "many", Roles: append(slices.Repeat([]string{strings.Repeat("r", 99)}, 500), "admins")})
	assert.Equal(t, "with the roles", verdict(r.auth("/auth", token))+verdict(r.auth("/auth", token)), "403 []403 []")
	assert.Equal(t, "lines in the log", r.log.Count("omit=roles"), 1)
	page := r.auth("/auth?omit=roles&role=admins", token)
	assert.Equal(t, "without them", verdict(page)+page.Header.Get("Rollcall-Roles"), "200 [many]")
}

func TestTheAppGetsAllCookiesButOurs(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil)
	token, _ := s.login(bob)
	const others = `a="{x y}"; __Host-rollcaller=1; bare`
	cookies := []string{"Cookie", "__Host-rollcall-visitor.0123abcd=v; " + others + ";__Host-rollcall-arrival=x"}
	assert.Equal(t, "by default", r.auth("/auth", token, cookies...).Header.Get("Cookie"), others)
	assert.Equal(t, "with cookies=keep", r.auth("/auth?cookies=keep", token).Header.Get("Cookie"), "__Host-rollcall="+string(token))
}
