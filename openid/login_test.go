package openid_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

var alice = claims{"sub": "alice"}

func TestAnUnsoundIDTokenLogsNobodyIn(t *testing.T) {
	a := withSigner(t, openid.Config{})
	for name, flaw := range map[string]claims{
		"another key":           {"key": newKey()},
		"no signature":          {"alg": "none"},
		"HMAC":                  {"alg": "HS256"},
		"another issuer":        {"iss": "https://other.example"},
		"another client":        {"aud": "other"},
		"another party":         {"aud": []string{clientID, "other"}, "azp": "other"},
		"two clients, no party": {"aud": []string{clientID, "other"}},
		"expired":               {"exp": ago(time.Minute)},
		"no exp":                {"exp": nil},
		"no iat":                {"iat": nil},
		"no sub":                {"sub": nil},
		"no nonce":              {"nonce": nil},
		"another nonce":         {"nonce": a.begin(a.browser(), "").Get("nonce")},
		"a sid that is no text": {"sid": 7},
		"a user ID of 5 KB":     {"sub": strings.Repeat("a", 5000)},
	} {
		if page := a.try(a.browser(), overlay(alice, flaw)); page.Status != http.StatusForbidden || a.stored() != 0 {
			t.Fatalf("%s: status %d, and %d conversations", name, page.Status, a.stored())
		}
	}
	a.wantLogged("give it a signing key")
	a.wantUser("alice", a.logIn(overlay(alice, claims{"aud": []string{clientID, "other"}, "azp": clientID})))
}

func TestACallbackCountsOnceAndOnlyInTheBrowserThatBeganIt(t *testing.T) {
	a := withSigner(t, openid.Config{})
	b, other := a.browser(), a.browser()
	callback := a.callback(a.begin(b, ""), alice)
	a.wantRestart(other.Get(callback))
	a.wantRestart(other.Get(callback)) // it has an attempt of its own by now
	a.want(http.StatusBadRequest, other.Get(a.url+"/auth/callback?error=access_denied"))
	a.wantUser("", other)

	a.want(http.StatusSeeOther, b.Get(callback))
	assert.OK(t, a.reg.Conversations.End(t.Context(), a.conversation(b).ID))
	a.wantRestart(b.Get(callback))
	a.wantUser("", b)
}

func TestAChangedCookieFitsNoAnswer(t *testing.T) {
	a := withSigner(t, openid.Config{})
	b := a.browser()
	callback := a.callback(a.begin(b, "?max_age=5"), alice)
	cookie := a.cookies(b, "openid-")[0]
	cookie.Value = strings.Replace(cookie.Value, "age=5&", "", 1)
	b.Client.Jar.SetCookies(a.parse(a.url), []*http.Cookie{cookie})
	a.wantRestart(b.Get(callback))
}

func TestAttemptsAreBoundedInTheBrowserAndCostRedisNothing(t *testing.T) {
	a := withSigner(t, openid.Config{})
	a.redis.SetUnavailable(true)
	b := a.browser()
	var requests []url.Values
	for range 20 {
		requests = append(requests, a.begin(b, ""))
	}
	if n := len(a.cookies(b, "")); n != 16 {
		t.Errorf("the browser has %d cookies", n)
	}
	a.redis.SetUnavailable(false)
	a.wantRestart(b.Get(a.callback(requests[3], alice))) // which takes the place of the next oldest
	a.want(http.StatusSeeOther, b.Get(a.callback(requests[5], alice)))
	a.wantUser("alice", b)

	for range 5 {
		a.begin(b, "?next=/"+strings.Repeat("a", 1900))
	}
	if size := len(fmt.Sprint(a.cookies(b, "openid-"))); size > 4200 {
		t.Errorf("the attempts take %d bytes", size)
	}
}

func TestOnlyANavigationBeginsALogin(t *testing.T) {
	a := withSigner(t, openid.Config{})
	for mode, want := range map[string]int{"navigate": http.StatusSeeOther, "no-cors": http.StatusUnauthorized, "cors": http.StatusUnauthorized} {
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/login", nil)
		r.Header.Set("Sec-Fetch-Mode", mode)
		if a.client.Login(w, r); w.Code != want || (w.Header().Get("Set-Cookie") != "") != (mode == "navigate") {
			t.Errorf("%s: status %d, with %v", mode, w.Code, w.Header())
		}
	}
}

func TestTheBrowserReturnsOnlyToThisSite(t *testing.T) {
	a := withSigner(t, openid.Config{})
	for next, want := range map[string]string{
		`/a?b=";c`: `/a?b=";c`, "/a//b": "/a//b", "//other.example": "/", `/\other.example`: "/", "https://other.example": "/", "/" + strings.Repeat("a", 2100): "/",
	} {
		b := a.browser()
		if got := b.Get(a.callback(a.begin(b, "?next="+url.QueryEscape(next)), alice)).Header.Get("Location"); got != want {
			t.Errorf("%.30s returns to %.30s, want %s", next, got, want)
		}
	}
}

func TestTheAuthorizationRequest(t *testing.T) {
	a := withSigner(t, openid.Config{Scopes: []string{"email", "openid"}, MaxAge: time.Hour, AuthParams: func(r *http.Request) url.Values {
		return url.Values{"login_hint": {r.FormValue("name")}, "redirect_uri": {"https://other.example"}, "response_mode": {"fragment"}}
	}})
	request := a.begin(a.browser(), "?name=al")
	for name, want := range map[string]string{
		"scope": "openid email", "max_age": "3600", "prompt": "", "login_hint": "al", "redirect_uri": a.url + "/auth/callback", "response_mode": "", "code_challenge_method": "S256",
	} {
		if got := request.Get(name); got != want {
			t.Errorf("%s is %q, want %q", name, got, want)
		}
	}
	for asked, want := range map[string]string{"60": "60", "0": "0", "7200": "3600"} {
		if got := a.begin(a.browser(), "?max_age="+asked).Get("max_age"); got != want {
			t.Errorf("max_age=%s asks for %s, want %s", asked, got, want)
		}
	}
	for _, bad := range []string{"-1", "soon", "99999999999999999999"} {
		a.want(http.StatusBadRequest, a.browser().Get(a.url+"/auth/login?max_age="+bad))
	}
}

func TestAnAnswerFromAnotherIssuerIsRefusedBeforeItsCodeIsSent(t *testing.T) {
	a := withSigner(t, openid.Config{})
	b := a.browser()
	callback := a.callback(a.begin(b, ""), alice)
	a.replaced.Store("/token", http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the code was sent") }))
	a.want(http.StatusForbidden, b.Get(callback+"&iss=https://other.example"))
}

func TestALaterTabLeavesTheFirstOnesTokenAlone(t *testing.T) {
	a := withSigner(t, openid.Config{})
	b, user := a.browser(), claims{"sub": "alice", "sid": "1", "auth_time": ago(0)}
	first, second, third := a.begin(b, ""), a.begin(b, ""), a.begin(b, "")
	a.want(http.StatusSeeOther, b.Get(a.callback(first, user)))
	b.Get(a.url + "/cart")
	token := a.cookies(b, "rollcall")[0].Value
	if a.want(http.StatusSeeOther, b.Get(a.callback(second, user))); a.cookies(b, "rollcall")[0].Value != token {
		t.Error("the token has changed")
	}
	a.want(http.StatusSeeOther, b.Get(a.callback(third, claims{"sub": "bob"})))
	a.wantUser("bob", b)
	wantCart(t, a.conversation(b), "")
}

func TestTabsThatComeBackTogetherNeedOneSeat(t *testing.T) {
	a := withSigner(t, openid.Config{Options: func(identity.Identity) []registry.Option {
		return []registry.Option{registry.WithLimit("browser", 1, registry.Reject), registry.WithTags("tenant:acme")}
	}})
	user := claims{"sub": "alice", "sid": "1"}
	one, other := a.logIn(user), a.logIn(user) // neither request has the other's cookie
	if c := a.conversation(one); c.ID != a.conversation(other).ID || !slices.Contains(c.Tags(), "tenant:acme") {
		t.Errorf("the tabs have %s and %s, with the tags %v", c.ID, a.conversation(other).ID, c.Tags())
	}
	a.want(http.StatusForbidden, a.try(a.browser(), claims{"sub": "alice", "sid": "2"}))
}

func TestNoAuthTimeOrAmrFailsAPlainLogin(t *testing.T) {
	a := withSigner(t, openid.Config{})
	many := []string{"", strings.Repeat("x", 1025), "pwd", "pwd"}
	for i := range 100 {
		many = append(many, fmt.Sprint("m", i))
	}
	for name, test := range map[string]struct {
		claims  claims
		recent  bool
		methods int
	}{
		"neither":            {nil, false, 0},
		"a fraction, a text": {claims{"auth_time": float64(ago(0)) + 0.5, "amr": "pwd"}, true, 1},
		"milliseconds":       {claims{"auth_time": time.Now().UnixMilli(), "amr": []string{"pwd"}}, false, 1},
		"tomorrow":           {claims{"auth_time": ago(-24 * time.Hour)}, false, 0},
		"too many methods":   {claims{"auth_time": ago(0), "amr": many}, true, 32},
		"objects":            {claims{"auth_time": -1, "amr": []claims{{"method": "pwd"}}}, false, 0},
	} {
		c := a.conversation(a.logIn(overlay(alice, test.claims)))
		if c.ProvedWithin("", time.Hour) != test.recent || len(c.Methods()) != test.methods {
			t.Errorf("%s: authenticated at %v by %v", name, c.AuthenticatedAt(), methodsOf(c))
		}
	}
}

func TestClaimsBecomeTheIdentity(t *testing.T) {
	a := withSigner(t, openid.Config{UserClaim: "email", RolesClaim: "realm_access.roles", GroupsClaim: "https://example.com/groups"})
	sound := claims{"sub": "1", "email": "al@example.com", "email_verified": true, "realm_access": claims{"roles": []string{"a", "", "b"}}, "https://example.com/groups": "sales"}
	if who := a.conversation(a.logIn(sound)).Identity; fmt.Sprint(who.UserID, who.Roles, who.Memberships) != "al@example.com[a b] [member:/sales]" {
		t.Errorf("the identity is %+v", who)
	}
	if who := a.conversation(a.logIn(overlay(sound, claims{"realm_access": nil, "https://example.com/groups": nil}))).Identity; len(who.Roles)+len(who.Memberships) > 0 {
		t.Errorf("without the claims, the identity is %+v", who)
	}
	for cause, flaw := range map[string]claims{
		"email_verified": {"email_verified": false},
		"no text in":     {"email": nil},
		"the RolesClaim": {"realm_access": claims{"roles": claims{"a": true}}},
		"GroupsClaim":    {"https://example.com/groups": 7},
	} {
		a.want(http.StatusForbidden, a.try(a.browser(), overlay(sound, flaw)))
		a.wantLogged(cause)
	}
}

// staff admits those whose ID token says so, and counts its logouts.
type staff struct {
	login.Func
	logouts atomic.Int64
}

func (s *staff) Logout(context.Context, identity.Identity) error {
	s.logouts.Add(1)
	return nil
}

func TestTheChainDecidesAndIsLoggedOutIfTheRegistryRefuses(t *testing.T) {
	module := &staff{Func: func(_ context.Context, a *login.Attempt) error {
		var token struct{ Staff bool }
		if c, _ := identity.FindCredential[openid.Claims](a.Credentials); c.Decode(&token) != nil || !token.Staff {
			return identity.ErrDisabled
		}
		a.Subject.SingleLogin = true
		return nil
	}}
	a := withSigner(t, openid.Config{
		Chain: login.Chain{{Module: login.Func(openid.Identify)}, {Module: module}},
		Failed: func(w http.ResponseWriter, _ *http.Request, status int, err error) {
			http.Error(w, fmt.Sprint(errors.Is(err, identity.ErrDisabled), errors.Is(err, registry.ErrLimit)), status)
		},
	})
	if page := a.want(http.StatusForbidden, a.try(a.browser(), alice)); page.Body != "true false\n" {
		t.Errorf("Failed wrote %q", page.Body)
	}
	user := claims{"sub": "alice", "staff": true}
	a.wantUser("alice", a.logIn(user))
	if page := a.want(http.StatusForbidden, a.try(a.browser(), user)); page.Body != "false true\n" || module.logouts.Load() != 1 {
		t.Errorf("Failed wrote %q, after %d logouts", page.Body, module.logouts.Load())
	}
}
