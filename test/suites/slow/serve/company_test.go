//go:build unix

package serve

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/oidctest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
	"github.com/rollcall/rollcall/test/suites/slow/chromium"
)

// company is one proxy and one serve, with two providers and three hosts. The wiki shares the
// cookie's domain with the login, and the shop does not.
type company struct {
	t                *testing.T
	auth, wiki, shop string
	provider         *oidctest.Provider
	reg              *registry.Registry
	rollcall         replica
}

const companySettings = `
insecure-http: true
prefix: company
cookie-domain: example.test
public-url: %[1]s
host: [%[2]s, %[3]s]
providers:
  staff:
    title: Staff <only>
    issuer: %[4]s
    client-id: "%[5]s"
    post-logout-url: %[1]s/.rollcall/signed-out
    roles-claim: roles
    groups-claim: groups
    allow: [role=employee, user=root]
  partners:
    issuer: %[4]s
    client-id: "%[6]s"
    allow: domain=Partner.example
`

func startCompany(t *testing.T, proxy string) company {
	redis, front := redistest.Start(t), testenv.FreeAddress(t)
	_, port, _ := net.SplitHostPort(front)
	c := company{
		t: t, auth: "http://auth.example.test:" + port, wiki: "http://wiki.example.test:" + port, shop: "http://shop.test:" + port,
		provider: oidctest.Shared(t), reg: newRegistry(t, redis, "company"),
	}
	var env, ids []string
	for _, name := range []string{"staff", "partners"} {
		id, secret := c.provider.AddClient(t, oidctest.Client{
			RedirectURL: c.auth + "/.rollcall/callback/" + name, PostLogoutURL: c.auth + "/.rollcall/signed-out",
			BackChannelLogoutURL: "http://" + front + "/.rollcall/backchannel-logout/" + name,
		})
		env, ids = append(env, "ROLLCALL_"+strings.ToUpper(name)+"_CLIENT_SECRET="+secret), append(ids, id)
	}
	settings := filepath.Join(t.TempDir(), "rollcall.yaml")
	assert.OK(t, os.WriteFile(settings, fmt.Appendf(nil, companySettings, c.auth, c.wiki, c.shop, c.provider.Issuer, ids[0], ids[1]), 0o600))
	c.rollcall = startServe(t, redis, env, "--config", settings)
	app := httptest.NewServer(http.HandlerFunc(echo))
	t.Cleanup(app.Close)
	startProxy(t, proxy, front, c.rollcall.listen, app.Listener.Addr().String())
	return c
}

// account adds a user under a name that no other test has.
func (c company) account(name string, claims map[string]any) string {
	name += "-" + c.auth[strings.LastIndex(c.auth, ":")+1:]
	c.provider.AddAccount(c.t, oidctest.Account{Subject: name, Claims: claims})
	return name
}

// browser takes every host for loopback.
func (c company) browser() *webtest.Browser {
	b := webtest.NewBrowser(c.t)
	b.Client.Transport = loopbackFrom("127.0.0.1")
	return b
}

// loopbackFrom connects from an address to 127.0.0.1, whatever the host.
func loopbackFrom(source string) *http.Transport {
	var dialer net.Dialer
	if source != "127.0.0.1" { // to bind first takes a port for this connection alone
		dialer.LocalAddr = &net.TCPAddr{IP: net.ParseIP(source)}
	}
	return &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
		_, port, _ := net.SplitHostPort(address)
		return dialer.DialContext(ctx, network, "127.0.0.1:"+port)
	}}
}

// choose follows a provider's link on the page for choosing.
func choose(b *webtest.Browser, choice webtest.Page, provider string) webtest.Page {
	query := choice.Want(http.StatusOK, "Staff &lt;only&gt;").Want(http.StatusOK, "provider="+provider).URL.Query()
	query.Set("provider", provider)
	choice.URL.RawQuery = query.Encode()
	return b.Get(choice.URL.String())
}

func (c company) logIn(b *webtest.Browser, address, provider string, form url.Values) webtest.Page {
	return b.Submit(choose(b, b.Get(address), provider), form)
}

func (c company) wantApp(page webtest.Page, address, user string) {
	c.t.Helper()
	if page.URL.String() != address || !strings.HasPrefix(page.Body, "app: ") || !strings.HasSuffix(page.Body, "Rollcall-User="+strings.ReplaceAll(user, ":", "%3A")) {
		c.t.Fatalf("want %.100s for %s; %.200s says %d %.300s", address, user, page.URL, page.Status, page.Body)
	}
}

var employee = map[string]any{"roles": []string{"employee", "admins"}, "email": "a@partner.example", "email_verified": true}

func TestOneServeGuardsACompany(t *testing.T) {
	t.Parallel()
	for proxy := range proxies {
		t.Run(proxy, func(t *testing.T) {
			t.Parallel()
			c := startCompany(t, proxy)
			c.oneLoginOpensEveryHostAndOneLogoutClosesThem()
			c.aLongURLSurvives(proxy)
			c.onlyTheAllowedComeIn()
			c.aStepUpReturnsToItsHost()
			c.aRevokedUserMustAuthenticateAnew()
		})
	}
}

func (c company) oneLoginOpensEveryHostAndOneLogoutClosesThem() {
	name := c.account("ann", employee)
	for _, first := range []string{c.wiki, c.shop} {
		b := c.browser()
		c.wantApp(c.logIn(b, first+"/a%20b?c=1&d=%2F", "staff", oidctest.SignIn(name)), first+"/a%20b?c=1&d=%2F", "staff:"+name)
		for _, host := range []string{c.auth, c.wiki, c.shop} {
			c.wantApp(b.Get(host+"/x"), host+"/x", "staff:"+name)
		}
		assert.Equal(c.t, "conversations", len(assert.Must(c.reg.Conversations.List(c.t.Context(), "staff:"+name))), 1)

		b.Post(first+"/.rollcall/logout", url.Values{"only": {"app"}}).Want(http.StatusOK, `href="`+first+`/">Sign in again`)
		c.wantApp(choose(b, b.Get(c.shop+"/x"), "staff"), c.shop+"/x", "staff:"+name) // the provider still knows her

		b.Post(first+"/.rollcall/logout", nil, "Origin", "http://blog.example.test").Want(http.StatusForbidden, "")
		b.Submit(b.Post(first+"/.rollcall/logout", nil, "Origin", first), oidctest.SignOut()).Want(http.StatusOK, "signed out here")
		for _, host := range []string{c.auth, c.wiki, c.shop} {
			choose(b, b.Get(host), "staff").Want(http.StatusOK, `id="sign-in"`)
		}
	}
	b := c.browser()
	c.logIn(b, c.wiki+"/", "staff", oidctest.SignIn(name))
	b.Post(c.shop+"/.rollcall/logout", url.Values{"only": {"app"}}) // where she has not been
	b.Get(c.wiki+"/").Want(http.StatusOK, "provider=staff")
}

func (c company) aLongURLSurvives(proxy string) {
	paths := []string{"/report?q=" + strings.Repeat("%7B%22", 1000), "/" + strings.Repeat("%20", 78)}
	if proxy != "traefik" { // which takes the second slash out for the app too
		paths = append(paths, "/fetch/https://example.test//a")
	}
	name := c.account("ben", employee)
	for _, path := range paths {
		c.wantApp(c.logIn(c.browser(), c.shop+path, "staff", oidctest.SignIn(name)), c.shop+path, "staff:"+name)
	}
}

func (c company) onlyTheAllowedComeIn() {
	var groups []string
	for i := range 180 {
		groups = append(groups, fmt.Sprintf("%036d", i))
	}
	name := c.account("cat", map[string]any{"roles": "employee", "groups": groups, "email": "cat@partner.example", "email_verified": true})
	page := c.logIn(c.browser(), c.wiki+"/", "staff", oidctest.SignIn(name))
	c.wantApp(page, c.wiki+"/", "staff:"+name)
	assert.Equal(c.t, "groups", strings.Count(page.Body, "member:"), 180)
	b := c.browser()
	c.wantApp(c.logIn(b, c.wiki+"/", "partners", oidctest.SignIn(name)), c.wiki+"/", "partners:"+name)
	c.wantApp(b.Get(c.auth+"/.rollcall/login?provider=partners&next=/x"), c.auth+"/x", "partners:"+name) // from a second tab's choice
	b.Get(c.wiki+"/admin/", "Accept", "text/html").Want(http.StatusForbidden, `href="/.rollcall/logout"`)
	c.wantApp(b.Submit(b.Get(c.auth+"/.rollcall/login?provider=staff&next=/x"), oidctest.SignIn(name)), c.auth+"/x", "staff:"+name)
	b.Get(c.auth+"/.rollcall/callback/staff?again=1&next=/x&prompt=login").Want(http.StatusOK, "provider=partners")

	name = c.account("dan", map[string]any{"roles": "guest", "email": "dan@partner.example", "email_verified": false})
	for _, provider := range []string{"staff", "partners"} {
		c.logIn(c.browser(), c.wiki+"/", provider, oidctest.SignIn(name)).Want(http.StatusForbidden, "no access")
	}
	testenv.Eventually(c.t, "the cause in the log", func() bool { return strings.Count(c.rollcall.Output(), "no --allow fits") == 2 })
}

func (c company) aStepUpReturnsToItsHost() {
	name := c.account("eve", employee)
	for _, host := range []string{c.wiki, c.shop} {
		b := c.browser()
		c.logIn(b, host+"/", "staff", url.Values{"login": {name}, "ago": {"3600"}})
		c.wantApp(b.Submit(b.Get(host+"/admin/x"), oidctest.SignIn(name)), host+"/admin/x", "staff:"+name)
	}
}

func (c company) aRevokedUserMustAuthenticateAnew() {
	name, b := c.account("fay", employee), c.browser()
	c.logIn(b, c.wiki+"/", "staff", url.Values{"login": {name}, "ago": {"60"}})
	records := func() (n int) {
		for conv, err := range c.reg.Conversations.All(c.t.Context()) {
			if assert.OK(c.t, err); strings.Join(conv.AttributeNames(), "") == "openid.revoked" {
				n++
			}
		}
		return n
	}
	assert.Equal(c.t, "records of the logouts so far", records(), 0)
	assert.Must(c.reg.Conversations.EndUser(c.t.Context(), "staff:"+name))
	testenv.Eventually(c.t, "the record", func() bool { return records() == 1 })
	choose(b, b.Get(c.wiki+"/"), "staff").Want(http.StatusOK, `id="sign-in"`)

	onlyTheProviders, issuer := c.browser(), assert.Must(url.Parse(c.provider.Issuer))
	onlyTheProviders.Client.Jar.SetCookies(issuer, b.Client.Jar.Cookies(issuer))
	c.wantApp(c.logIn(onlyTheProviders, c.wiki+"/", "staff", oidctest.SignIn(name)), c.wiki+"/", "staff:"+name)
	assert.Equal(c.t, "records after that", records(), 0)
}

func TestACompanysMainPathsInChromium(t *testing.T) {
	t.Parallel()
	chromium.Start(t).Scene("behind nginx", startCompany(t, "nginx").walk)
}

func (c company) walk(tab chromium.Tab) {
	name := c.account("gus", employee)
	at := func(address string) {
		tab.T.Helper()
		tab.Has(`location.href + " " + document.body.innerText.split("Rollcall-User=").pop()`, address+" staff%3A"+name)
	}
	tab.Do(chromedp.Navigate(c.shop + "/cart?a=1"))
	tab.Follow(`a[href$="provider=staff"]`)
	tab.Fill("#login", name)
	tab.Follow("#sign-in")
	at(c.shop + "/cart?a=1")
	tab.Do(chromedp.Navigate(c.wiki + "/page#part"))
	at(c.wiki + "/page#part")

	tab.Do(chromedp.Navigate(c.shop + "/.rollcall/logout"))
	tab.Do(chromedp.Click(chromedp.CSS(`form[action="/.rollcall/logout"] button`)), chromedp.WaitVisible(chromedp.CSS("#sign-out")))
	tab.Follow("#sign-out")
	tab.Sees("h1", "You are signed out here")

	tab.Do(chromedp.Navigate(c.wiki + "/page"))
	tab.Follow(`a[href$="provider=partners"]`)
	tab.Fill("#login", c.account("hal", nil))
	tab.Follow("#sign-in")
	tab.Sees("[role=alert]", "Your account has no access")
	tab.Follow(`a[href*="/session/end"]`)
	tab.Follow("#sign-out")
	tab.Do(chromedp.Navigate(c.wiki + "/page"))
	tab.Follow(`a[href$="provider=staff"]`)
	tab.Fill("#login", name)
	tab.Follow("#sign-in")
	at(c.wiki + "/page")
}
