package openid_test

import (
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/oidctest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// The tests of this file run against oidc-provider and a real Redis.

type realApp struct {
	*app
	provider *oidctest.Provider
}

func withRealProvider(t *testing.T, registration oidctest.Client, cfg openid.Config) realApp {
	t.Parallel()
	a := realApp{newApp(t), oidctest.Shared(t)}
	a.provider.AddAccount(t, oidctest.Account{Subject: "bob"})
	a.provider.AddAccount(t, oidctest.Account{Subject: "alice", Methods: []string{"pwd"}, Claims: map[string]any{
		"email": "alice@example.com", "email_verified": true, "roles": []string{"admins"}, "groups": []string{"sales", "/staff/night"},
	}})
	registration.RedirectURL, registration.PostLogoutURL, registration.BackChannelLogoutURL = a.url+"/auth/callback", a.url+"/bye", a.url+"/auth/backchannel"
	id, secret := a.provider.AddClient(t, registration)
	cfg.Issuer, cfg.ClientID, cfg.ClientSecret, cfg.PostLogoutURL = a.provider.Issuer, id, identity.NewPassword(secret), registration.PostLogoutURL
	a.start(onRedis(t, redistest.Start(t)), cfg)
	return a
}

func (a realApp) logIn(subject string, ago string) *webtest.Browser {
	a.t.Helper()
	b := webtest.NewBrowser(a.t)
	a.want(http.StatusOK, b.Submit(b.Get(a.url+"/auth/login"), url.Values{"login": {subject}, "ago": {ago}}))
	return b
}

// forgetProvider takes from b its session at the provider, whose cookies start so.
func (a realApp) forgetProvider(b *webtest.Browser) {
	for _, cookie := range a.cookies(b, "_session") {
		b.Client.Jar.SetCookies(a.parse(a.url), []*http.Cookie{{Name: cookie.Name, Path: "/", MaxAge: -1}})
	}
}

func methodsOf(c *registry.Conversation) []string { return slices.Sorted(maps.Keys(c.Methods())) }

func TestALoginBringsTheUserTheirClaimsAndTheirCartToThePageTheyWanted(t *testing.T) {
	a := withRealProvider(t, oidctest.Client{}, openid.Config{UserClaim: "email", RolesClaim: "roles", GroupsClaim: "groups"})
	b := webtest.NewBrowser(t)
	b.Get(a.url + "/cart")
	before := time.Now()
	page := b.Submit(b.Get(a.url+"/private/a%20b?x=1&y=%3B"), url.Values{"login": {"alice"}, "ago": {"3600"}})
	if got := a.want(http.StatusOK, page).URL.RequestURI(); got != "/private/a%20b?x=1&y=%3B" {
		t.Errorf("the browser came back to %s", got)
	}
	c := a.conversation(b)
	if who := c.Identity; who.UserID != "alice@example.com" || !who.HasRole("admins") || !who.IsMemberOf("/sales", "member") || !who.IsMemberOf("/staff/night", "member") {
		t.Errorf("the identity is %+v", who)
	}
	if at := c.AuthenticatedAt().Add(time.Hour); at.Before(before.Truncate(time.Second)) || at.After(time.Now()) || !slices.Equal(methodsOf(c), []string{"pwd"}) {
		t.Errorf("authenticated at %v by %v; want an hour ago, by pwd", c.AuthenticatedAt(), c.Methods())
	}
	wantCart(t, c, "tea")
	if left := a.cookies(b, "openid-"); len(left) > 0 {
		t.Errorf("the browser still has %v", left)
	}
}

func TestAPublicClientLogsIn(t *testing.T) {
	a := withRealProvider(t, oidctest.Client{Public: true}, openid.Config{})
	a.wantUser("bob", a.logIn("bob", "0"))
}

func TestEveryTabFinishesItsLoginAndAllShareOneConversation(t *testing.T) {
	a := withRealProvider(t, oidctest.Client{}, openid.Config{})
	b := webtest.NewBrowser(t)
	b.Get(a.url + "/cart")
	var tabs []webtest.Page
	for _, path := range []string{"/private/0", "/private/1", "/private/2"} {
		tabs = append(tabs, b.Get(a.url+path))
	}
	var ids []string
	for _, i := range []string{"0", "2", "1"} {
		page := a.want(http.StatusOK, b.Submit(tabs[i[0]-'0'], oidctest.SignIn("alice")))
		if ids = append(ids, page.Body); page.URL.Path != "/private/"+i || page.Body != ids[0] {
			t.Errorf("tab %s is at %s in conversation %s; the first has %s", i, page.URL.Path, page.Body, ids[0])
		}
	}
	wantCart(t, a.conversation(b), "tea")
}

func TestAGuardsStepUpKeepsTheConversationUnderANewToken(t *testing.T) {
	a := withRealProvider(t, oidctest.Client{}, openid.Config{})
	b := a.logIn("alice", "3600")
	b.Get(a.url + "/cart")
	first, token := a.conversation(b), a.cookies(b, "rollcall")[0].Value

	page := a.want(http.StatusOK, b.Submit(b.Get(a.url+"/recent"), url.Values{"login": {"alice"}, "amr": {"otp"}}))
	c := a.conversation(b)
	if page.URL.Path != "/recent" || c.ID != first.ID || !c.ProvedWithin("otp", 10*time.Minute) || c.ProvedWithin("pwd", 10*time.Minute) {
		t.Errorf("at %s in %s with %v; want /recent in %s, and only otp recent", page.URL.Path, c.ID, c.Methods(), first.ID)
	}
	wantCart(t, c, "tea")
	if old, _ := a.reg.Conversations.Peek(t.Context(), registry.Token(token)); old.ProvedWithin("otp", 0) {
		t.Error("the old token has gained the proof")
	}
}

func TestMaxAgeDecidesWhetherTheProviderAsksAgain(t *testing.T) {
	a := withRealProvider(t, oidctest.Client{NoAuthTime: true}, openid.Config{})
	b := a.logIn("alice", "3600")
	if c := a.conversation(b); !c.AuthenticatedAt().IsZero() || c.ProvedWithin("", 100*time.Hour) {
		t.Errorf("without auth_time, the user authenticated at %v", c.AuthenticatedAt())
	}
	if page := b.Get(a.url + "/auth/login?max_age=7200&next=/private/"); page.URL.Path != "/private/" || !a.conversation(b).ProvedWithin("", 2*time.Hour) {
		t.Errorf("within max_age, the browser is at %s", page.URL)
	}
	if page := b.Get(a.url + "/auth/login?max_age=600"); !strings.Contains(page.Body, `id="sign-in"`) {
		t.Errorf("beyond max_age, the browser is at %s", page.URL)
	}
}

func TestAStepUpAsAnotherUserIsRefused(t *testing.T) {
	a := withRealProvider(t, oidctest.Client{}, openid.Config{})
	b := a.logIn("alice", "3600")
	a.forgetProvider(b)
	a.want(http.StatusForbidden, b.Submit(b.Get(a.url+"/recent"), oidctest.SignIn("bob")))
	if c := a.conversation(b); c.Identity.UserID != "alice" || c.ProvedWithin("", 10*time.Minute) {
		t.Errorf("the conversation is %s's, who authenticated at %v", c.Identity.UserID, c.AuthenticatedAt())
	}
}

// The provider first logs the one user out, and says so by the back channel.
func TestAChangeOfAccountsAtTheProviderStartsAnEmptyConversation(t *testing.T) {
	a := withRealProvider(t, oidctest.Client{}, openid.Config{})
	b := a.logIn("alice", "3600")
	b.Get(a.url + "/cart")
	a.want(http.StatusOK, b.Submit(b.Get(a.url+"/recent"), oidctest.SignIn("bob")))
	a.wantUser("bob", b)
	wantCart(t, a.conversation(b), "")
}

func TestALogoutAtTheProviderEndsThatSessionsConversation(t *testing.T) {
	a := withRealProvider(t, oidctest.Client{}, openid.Config{})
	laptop, phone := a.logIn("alice", "0"), a.logIn("alice", "0")
	laptop.Submit(laptop.Get(a.provider.LogoutURL()), oidctest.SignOut())
	a.wantUser("", laptop)
	a.wantUser("alice", phone)

	a.want(http.StatusOK, laptop.Submit(laptop.Get(a.url+"/private/"), oidctest.SignIn("alice")))
	a.wantUser("alice", laptop)
}

func TestWithoutSidALogoutEndsAllOfTheUsersConversations(t *testing.T) {
	a := withRealProvider(t, oidctest.Client{NoSessionID: true}, openid.Config{})
	laptop, phone, bob := a.logIn("alice", "0"), a.logIn("alice", "0"), a.logIn("bob", "0")
	laptop.Submit(laptop.Get(a.provider.LogoutURL()), oidctest.SignOut())
	a.wantUser("", laptop, phone)
	a.wantUser("bob", bob)
}

func TestALogoutFindsAConversationByTheSessionOfItsStepUp(t *testing.T) {
	a := withRealProvider(t, oidctest.Client{}, openid.Config{})
	b := a.logIn("alice", "3600")
	first := a.conversation(b)
	a.forgetProvider(b)
	if page := a.want(http.StatusOK, b.Submit(b.Get(a.url+"/recent"), oidctest.SignIn("alice"))); page.Body != string(first.ID) {
		t.Errorf("the conversation is %s, and was %s", page.Body, first.ID)
	}
	b.Submit(b.Get(a.provider.LogoutURL()), oidctest.SignOut())
	a.wantUser("", b)
}

func TestLogoutEndsTheConversationAndThenTheProvidersSession(t *testing.T) {
	for name, keep := range map[string]bool{"with a hint that is fetched": false, "with one that was kept": true} {
		t.Run(name, func(t *testing.T) {
			a := withRealProvider(t, oidctest.Client{}, openid.Config{KeepIDToken: keep})
			b := a.logIn("alice", "0")
			question := a.want(http.StatusOK, b.Post(a.url+"/auth/logout", nil))
			a.wantUser("", b)
			if !question.URL.Query().Has("id_token_hint") {
				t.Errorf("the browser was sent to %s", question.URL)
			}
			if page := b.Submit(question, oidctest.SignOut()); page.URL.String() != a.url+"/bye" {
				t.Errorf("the browser ends at %s", page.URL)
			}
			if page := b.Get(a.url + "/private/"); !strings.Contains(page.Body, `id="sign-in"`) {
				t.Errorf("the provider still knows the user: the browser is at %s", page.URL)
			}
		})
	}
}

func TestTheProvidersRefusalIsShownAsText(t *testing.T) {
	a := withRealProvider(t, oidctest.Client{}, openid.Config{})
	b := webtest.NewBrowser(t)
	page := a.want(http.StatusForbidden, b.Submit(b.Get(a.url+"/auth/login"), url.Values{"cancel": {"<b>no</b>\n\x1b[2J" + strings.Repeat("x", 1000)}}))
	if !strings.Contains(page.Body, "access_denied. <b>no</b>  [2Jx") || len(page.Body) > 400 ||
		!strings.HasPrefix(page.Header.Get("Content-Type"), "text/plain") || page.Header.Get("X-Content-Type-Options") != "nosniff" {
		t.Errorf("the page is %q, with %v", page.Body, page.Header)
	}
	a.wantUser("", b)
}

func TestAnAnswerMustNameTheIssuerIfTheProviderSaysThatItDoes(t *testing.T) {
	a := withRealProvider(t, oidctest.Client{}, openid.Config{})
	for _, iss := range [][]string{nil, {"https://other.example"}} {
		b := webtest.NewBrowser(t)
		b.StopAt = "/callback"
		callback := a.parse(b.Submit(b.Get(a.url+"/auth/login"), oidctest.SignIn("alice")).Header.Get("Location"))
		query := callback.Query()
		query["iss"] = iss
		callback.RawQuery = query.Encode()
		a.want(http.StatusForbidden, b.Get(callback.String()))
		a.wantUser("", b)
	}
	a.wantLogged("the answer's iss")
}
