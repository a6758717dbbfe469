package openid_test

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func onEachVendor(t *testing.T, test func(*testing.T, *imitation)) {
	t.Parallel()
	for name, v := range vendors {
		t.Run(name, func(t *testing.T) { test(t, imitate(t, v)) })
	}
}

func (m *imitation) enter() *webtest.Browser {
	m.t.Helper()
	b := webtest.NewBrowser(m.t)
	assert.Equal(m.t, "the page after a login", m.want(http.StatusOK, b.Get(m.url+"/private/a//b?c")).URL.RequestURI(), "/private/a/b?c") // the mux's doing
	return b
}

// revoke does what EndUser and a listener would.
func (m *imitation) revoke() {
	m.t.Helper()
	all := assert.Must(m.reg.Conversations.List(m.t.Context(), "alice"))
	assert.Equal(m.t, "conversations revoked", assert.Must(m.reg.Conversations.EndUser(m.t.Context(), "alice")), len(all))
	for _, c := range all {
		assert.OK(m.t, openid.RememberRevocation(m.t.Context(), m.reg, registry.Ended{Conversation: c, Reason: registry.ReasonRevoked, At: time.Now()}))
	}
}

// domainAsGroup shows Claims.Domain as a membership.
var domainAsGroup = login.Chain{{Module: login.Func(func(_ context.Context, a *login.Attempt) error {
	c, _ := identity.FindCredential[openid.Claims](a.Credentials)
	c.Identity.Memberships = []identity.Membership{{Type: "of", Group: "/" + c.Domain}}
	return a.Identify(c.Identity)
})}}

func TestEachVendorsLoginBringsTheRolesAndTheDomain(t *testing.T) {
	for name, v := range vendors {
		v.cfg.Chain = domainAsGroup
		m := imitate(t, v)
		who := m.conversation(m.enter()).Identity
		_, exchanges := m.counts()
		if who.HasRole("admins") != (v.cfg.RolesClaim != "") || !who.IsMemberOf("/example.com", "of") || exchanges != 1 || m.log.Contains("WARN") {
			t.Errorf("%s: %+v, after %d exchanges\n%s", name, who, exchanges, m.log.String())
		}
	}
}

func TestEachVendorsLogoutEndsItsSessionAndReturns(t *testing.T) {
	onEachVendor(t, func(t *testing.T, m *imitation) {
		for _, before := range []string{"logged in", "ended here", "ended on both sides"} {
			b := m.enter()
			if before != "logged in" {
				assert.OK(t, m.reg.Conversations.End(t.Context(), m.conversation(b).ID))
			}
			if before == "ended on both sides" {
				m.with(func() { m.session = "" })
			}
			assert.Equal(t, before+": the page", m.want(http.StatusOK, b.Post(m.url+"/auth/logout", nil)).URL.String(), m.url+"/bye")
			m.wantUser("", b)
			m.with(func() {
				assert.Equal(t, before+": the provider's session is left", m.session != "" && m.endSession != "", false)
			})
		}
	})
}

func TestEachVendorsOwnLogoutEndsTheConversation(t *testing.T) {
	onEachVendor(t, func(t *testing.T, m *imitation) {
		b, sid := m.enter(), ""
		m.with(func() { sid = m.session })
		frame := m.browser().Get(m.url + "/auth/frontchannel?sid=" + sid)
		if m.discovery["frontchannel_logout_supported"] != nil {
			m.want(http.StatusOK, frame)
			m.wantUser("", b)
			return
		}
		m.want(http.StatusBadRequest, frame)
		if m.wantUser("alice", b); m.inLogoutToken != nil {
			m.sendLogout(http.StatusOK, m.logoutToken(overlay(alice, claims{"sid": sid}, m.inLogoutToken)))
			m.wantUser("", b)
		}
	})
}

func TestTheLoginURLLeadsOnAndAStepUpIsProvedOrSaysThatItIsNot(t *testing.T) {
	onEachVendor(t, func(t *testing.T, m *imitation) {
		m.with(func() { m.session = "an hour old" })
		b := m.enter()
		if page := b.Get(m.url + "/recent"); m.authTime == "never" {
			page.Want(http.StatusForbidden, "has not confirmed")
			m.wantLogged("has no auth_time")
		} else {
			assert.Equal(t, "the page after a step-up", m.want(http.StatusOK, page).URL.Path, "/recent")
		}
		assert.Equal(t, "the page after the login URL", m.want(http.StatusOK, b.Get(m.url+"/auth/login?next=/private/")).URL.Path, "/private/")
		b.Get(m.url+"/auth/login?method=otp").Want(http.StatusForbidden, "has not confirmed")
		m.wantUser("alice", b)
	})
}

func TestARevokedSessionMustAuthenticateAnewOnceAtEachVendor(t *testing.T) {
	onEachVendor(t, func(t *testing.T, m *imitation) {
		for _, browser := range []string{"with its cookies", "without"} {
			b := m.enter()
			if m.revoke(); browser == "without" {
				b = webtest.NewBrowser(t)
			}
			before, _ := m.counts()
			m.want(http.StatusOK, b.Get(m.url+"/private/"))
			if after, _ := m.counts(); after == before {
				t.Errorf("a browser %s got back in unasked", browser)
			}
		}
		// The imitation's sessions are always an hour old, so only a record that has gone lets one in.
		if before, _ := m.counts(); m.anewFor != "*" && (m.sid || m.authTime != "always") {
			m.enter()
			after, _ := m.counts()
			assert.Equal(t, "prompts at a later login", after-before, 0)
		}
	})
}

func TestARevokedUserWhoTakesThePromptOutOfTheRequestStaysOut(t *testing.T) {
	for _, name := range []string{"Keycloak", "Entra", "Okta"} {
		m := imitate(t, vendors[name])
		m.enter()
		m.revoke()
		if name == "Okta" { // which also ends the record
			assert.Must(m.reg.Conversations.EndAll(t.Context()))
		}
		b := webtest.NewBrowser(t)
		b.Client.CheckRedirect = func(r *http.Request, via []*http.Request) error {
			q := r.URL.Query()
			q.Del("prompt")
			q.Del("max_age")
			r.URL.RawQuery = q.Encode()
			return map[bool]error{true: http.ErrUseLastResponse}[len(via) > 10]
		}
		page := b.Get(m.url+"/private/", "Accept", "text/html").Want(http.StatusForbidden, "Sign out at the provider")
		assert.Equal(t, name+": the page can try again", strings.Contains(page.Body, "next=%2Fprivate%2F"), true)
		m.wantUser("", b)
	}
}

func TestALoginBetweenARevocationAndItsRecordIsEnded(t *testing.T) {
	m := imitate(t, vendors["Keycloak"])
	first := m.conversation(m.enter())
	assert.OK(t, m.reg.Conversations.EndOwned(t.Context(), "alice", first.ID))
	ended := registry.Ended{Conversation: first, Reason: registry.ReasonRevoked, At: first.Created}
	quick := m.enter()
	asked := webtest.NewBrowser(t)
	m.with(func() { m.session = "another" })
	m.want(http.StatusOK, asked.Get(m.url+"/auth/login"))
	assert.OK(t, openid.RememberRevocation(t.Context(), m.reg, ended))
	m.wantUser("", quick)
	m.wantUser("alice", asked)
}

func TestOnlyARevocationThatTheProviderDidNotAskForIsRemembered(t *testing.T) {
	a := withSigner(t, openid.Config{})
	c := a.conversation(a.logIn(claims{"sub": "alice", "sid": "1"}))
	remembered := func(reason registry.Reason) int {
		before := a.stored()
		assert.OK(t, openid.RememberRevocation(t.Context(), a.reg, registry.Ended{Conversation: c, Reason: reason, At: time.Now()}))
		return a.stored() - before
	}
	assert.Equal(t, "records of a logout, an expiry, a revocation and its repeat",
		fmt.Sprint(remembered(registry.ReasonLogout), remembered(registry.ReasonIdle), remembered(registry.ReasonRevoked), remembered(registry.ReasonRevoked)), "0 0 1 0")
	if a.redis.Advance(31 * 24 * time.Hour); a.stored() != 0 {
		t.Errorf("Redis still has %d conversations", a.stored())
	}
}

func TestACodeIsSentOnceByTheMethodThatIsSet(t *testing.T) {
	v := vendors["Auth0"]
	v.method = "client_secret_post"
	m := imitate(t, v)
	m.want(http.StatusServiceUnavailable, webtest.NewBrowser(t).Get(m.url+"/auth/login"))
	_, exchanges := m.counts()
	assert.Equal(t, "exchanges", exchanges, 1)
	m.wantLogged("SecretInBody")

	v.cfg.SecretInBody = true
	imitate(t, v).enter()
}

func TestAClaimThatIsMissingIsNeverSilent(t *testing.T) {
	v := vendors["Entra"]
	v.cfg.GroupsClaim = "groups"
	m := imitate(t, v)
	m.enter()
	m.wantLogged(`claim=groups present="aud email exp iat iss nonce roles sid sub xms_edov"`)

	for _, overage := range []claims{{"_claim_names": claims{"groups": "src1"}, "_claim_sources": claims{"src1": claims{"endpoint": "https://graph.example"}}}, {"hasgroups": true}} {
		m.with(func() { m.inIDToken = overage })
		webtest.NewBrowser(t).Get(m.url+"/auth/login").Want(http.StatusForbidden, "too many groups")
	}
	m.wantLogged("overage")

	m = imitate(t, vendors["Okta"])
	for status, want := range map[int]int{http.StatusForbidden: http.StatusOK, http.StatusBadGateway: http.StatusServiceUnavailable} {
		m.replaced.Store(m.userinfo, answer(status, nil))
		m.want(want, webtest.NewBrowser(t).Get(m.url+"/auth/login"))
		m.wantLogged(http.StatusText(status))
	}
	m.replaced.Store(m.userinfo, answer(http.StatusOK, claims{"sub": "bob", "groups": "admins"}))
	m.want(http.StatusForbidden, webtest.NewBrowser(t).Get(m.url+"/auth/login"))
}

func TestAnAccessTokenForAnotherUserOrClientGivesNoRole(t *testing.T) {
	for name, flaw := range map[string]claims{"user": {"sub": "bob"}, "client": {"azp": "other"}, "key": {"key": newKey()}} {
		v := vendors["Keycloak"]
		v.inAccessToken = overlay(v.inAccessToken, flaw)
		m := imitate(t, v)
		assert.Equal(t, "roles by another "+name, len(m.conversation(m.enter()).Identity.Roles), 0)
	}
}

func TestADomainCountsOnlyIfTheProviderVouchesForIt(t *testing.T) {
	for _, test := range []struct {
		vendor              string
		inIDToken, userinfo claims
		want                string
	}{
		{"Dex", claims{"email": `"a@other.example"@Example.COM`, "email_verified": true}, nil, "example.com"},
		{"Dex", claims{"email": "a@example.com", "email_verified": false}, verified, ""},
		{"Dex", claims{"email": "a@example.com"}, nil, ""},
		{"Dex", claims{"email": "a@\u212Aey.example", "email_verified": true}, nil, "\u212Aey.example"},
		{"Okta", claims{"email": "a@example.com"}, claims{"email": "a@other.example", "email_verified": true}, "other.example"},
		{"Entra", claims{"email": "a@example.com", "xms_edov": false}, nil, ""},
		{"Google", verified, nil, ""}, // a private account under a company's address
	} {
		v := vendors[test.vendor]
		v.inIDToken, v.inUserinfo, v.cfg.Chain = test.inIDToken, test.userinfo, domainAsGroup
		m := imitate(t, v)
		assert.Equal(t, fmt.Sprint(test.vendor, test.inIDToken), m.conversation(m.enter()).Identity.Memberships[0].Group, "/"+test.want)
	}
}

func TestAStaleAnswerLeadsOnOrTriesOnceMore(t *testing.T) {
	m := imitate(t, vendors["Keycloak"])
	toCallback := func(b *webtest.Browser) string {
		b.StopAt = "/callback"
		defer func() { b.StopAt = "" }()
		return b.Get(m.url + "/private/page?a=1").Header.Get("Location")
	}
	arrives := func(what string, page webtest.Page) {
		t.Helper()
		assert.Equal(t, what, m.want(http.StatusOK, page).URL.RequestURI(), "/private/page?a=1")
	}
	b := webtest.NewBrowser(t)
	callback := toCallback(b)
	m.want(http.StatusServiceUnavailable, b.Get(callback, "Sec-Purpose", "prefetch"))
	arrives("after a prefetch", b.Get(callback))
	arrives("after Back", b.Get(callback))
	_, exchanges := m.counts()
	assert.Equal(t, "exchanges for both", exchanges, 1)

	arrives("a link that another program opened first", webtest.NewBrowser(t).Get(toCallback(webtest.NewBrowser(t))))

	b = webtest.NewBrowser(t)
	callback = toCallback(b)
	m.with(func() { clear(m.codes) })
	arrives("a code that is spent", b.Get(callback))

	expired := func(callback string) string {
		return m.url + "/auth/callback?" + url.Values{"state": m.parse(callback).Query()["state"], "error": {"temporarily_unavailable"}, "error_description": {"authentication_expired"}}.Encode()
	}
	b = webtest.NewBrowser(t)
	arrives("a form that was open for too long", b.Get(expired(toCallback(b))))

	b = webtest.NewBrowser(t)
	callback, b.StopAt = toCallback(b), "/callback"
	second := b.Get(expired(callback)).Header.Get("Location")
	b.StopAt = ""
	_, link, _ := strings.Cut(b.Get(expired(second)).Want(http.StatusServiceUnavailable, "").Body, "Try again: ")
	arrives("the link after a second failure", b.Get(m.url+strings.TrimSpace(link)))

	b = webtest.NewBrowser(t)
	b.Client.Jar = nil
	b.Get(m.url+"/private/").Want(http.StatusBadRequest, "needs cookies")
}

func TestAnAuthenticationFromBeforeARevocationDoesNotUndoIt(t *testing.T) {
	a := withSigner(t, openid.Config{})
	user := claims{"sub": "alice", "sid": "1", "auth_time": ago(5 * time.Minute)}
	first := a.logIn(user)
	c := a.conversation(first)
	assert.OK(t, a.reg.Conversations.EndOwned(t.Context(), "alice", c.ID))
	assert.Equal(t, "the prompt after a stale callback", a.parse(first.Get(a.url+"/auth/callback?state=stale.").Header.Get("Location")).Query().Get("prompt"), "login")
	assert.OK(t, openid.RememberRevocation(t.Context(), a.reg, registry.Ended{Conversation: c, Reason: registry.ReasonRevoked, At: time.Now()}))

	// The attempt's cookie is the client's to write. This one claims to have asked ten minutes ago.
	b := a.browser()
	a.begin(b, "")
	cookie := a.cookies(b, "openid-")[0]
	cookie.Value = fmt.Sprint("age=0&rev=1&t=", time.Now().Add(-10*time.Minute).UnixMicro())
	b.Client.Jar.SetCookies(a.parse(a.url), []*http.Cookie{cookie})
	state, nonce := openid.AnswerTo(cookie.Value)
	b.Get(a.callback(url.Values{"state": {state}, "nonce": {nonce}}, user)).Want(http.StatusForbidden, "You were signed out")
}

func TestAUserWhoIsLoggedInCanChangeAccounts(t *testing.T) {
	a := withSigner(t, openid.Config{})
	b := a.logIn(alice)
	a.want(http.StatusSeeOther, b.Get(a.callback(a.begin(b, "?prompt=login"), claims{"sub": "bob"})))
	a.wantUser("bob", b)
}

func TestALogoutAtTheProviderLeavesNoLastingRecord(t *testing.T) {
	a := withSigner(t, openid.Config{})
	c := a.conversation(a.logIn(alice))
	a.sendLogout(http.StatusOK, a.logoutToken(alice))
	assert.OK(t, openid.RememberRevocation(t.Context(), a.reg, registry.Ended{Conversation: c, Reason: registry.ReasonRevoked, At: time.Now()}))
	a.redis.Advance(21 * time.Minute)
	assert.Equal(t, "what Redis still has", a.stored(), 0)
}
