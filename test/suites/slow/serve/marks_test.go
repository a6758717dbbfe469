//go:build unix

package serve

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/oidctest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// roundsToWin is how many marks a browser gets until one of them has won. They take two intervals or more.
const roundsToWin = 6

func TestDetectTheftBehindEachProxy(t *testing.T) {
	t.Parallel()
	for proxy := range proxies {
		t.Run(proxy, func(t *testing.T) {
			t.Parallel()
			g := startGuarded(t, proxy, "--detect-theft=1s", "--host=SHOP")
			for what, test := range map[string]func(*testing.T){
				"an honest browser stays logged in on two hosts": g.anHonestBrowserStays,
				"a POST is repeated whole and arrives once":      g.aPostArrivesOnce,
				"a URL comes back unchanged":                     g.aURLComesBack,
				"a WebSocket is not redirected":                  g.aWebSocketPasses,
				"routes with conditions work":                    g.routesWithConditionsWork,
				"a copied jar ends the login":                    func(t *testing.T) { g.aCopyIsCaught(t, g.home) },
				"so does a copy of the second host's":            func(t *testing.T) { g.aCopyIsCaught(t, g.shop) },
			} {
				t.Run(what, func(t *testing.T) {
					t.Parallel()
					test(t)
				})
			}
		})
	}
}

func (g guarded) anHonestBrowserStays(t *testing.T) {
	v := g.logIn(t, g.shop)
	v.setCookies(g.home, &http.Cookie{Name: "cart", Value: "1"})
	v.browse(2*roundsToWin, g.shop+"/", g.home+"/").Want(http.StatusOK, " Cookie=cart=1 Rollcall-")
	for _, host := range []string{g.home, g.shop} {
		if marks := v.marks(host); len(marks) > roundsToWin {
			t.Errorf("marks pile up at %s: %v", host, marks)
		}
	}
}

func (g guarded) aPostArrivesOnce(t *testing.T) {
	v := g.logIn(t, g.home)
	// It loads no page, so only these requests can bring it marks.
	for _, kind := range []string{"application/json", "application/json", webtest.FormType} {
		var body string
		page := v.untilMarked(g.home, func() webtest.Page {
			body = `"` + rand.Text() + strings.Repeat("x", 2000) + `"`
			return v.Send(http.MethodPost, g.home+"/save?a=1", body, "Content-Type", kind, "Origin", g.home, "Sec-Fetch-Site", "same-origin")
		})
		page.Want(http.StatusOK, fmt.Sprintf("app: POST /save?a=1 %q", body))
		assert.Equal(t, "arrivals of "+kind, g.bodies.Count(body), 1)
	}
}

func (g guarded) aURLComesBack(t *testing.T) {
	v := g.logIn(t, g.home)
	for _, path := range []string{
		"/a%2Fb/c%20d%3F/%C3%AB?q=%26+%25&next=//other.test/&x=%zz", "/report?q=" + strings.Repeat("%7B%22", 1000), "/%5Cother.test/?",
		"//other.test/a%20b?c=1", "///other.test",
	} {
		want := path
		if g.proxy == "traefik" { // which takes further slashes out for the app too
			want = "/" + strings.TrimLeft(path, "/")
		}
		page := v.browse(1, g.home+path).Want(http.StatusOK, "app: GET "+want+` ""`)
		assert.Equal(t, "the browser's address", page.URL.String(), g.home+want)
	}
}

func (g guarded) aWebSocketPasses(t *testing.T) {
	v := g.logIn(t, g.home)
	cookies := v.cookies(g.home)
	// send keeps none of the answer's cookies, so a mark stays due.
	send := func(method string, headers ...string) webtest.Page {
		once := newVisitor(t, v.user, ownersAddress)
		once.setCookies(g.home, cookies...)
		return once.NoRedirects().Send(method, g.home+"/socket", "", append(headers, "Origin", g.home)...)
	}
	testenv.Eventually(t, "a mark to be overdue", func() bool { return send(http.MethodPost).Status == http.StatusTemporaryRedirect })
	v.wantApp(send(http.MethodGet, "Connection", "Upgrade", "Upgrade", "websocket", "Sec-WebSocket-Version", "13"))
	send(http.MethodGet).Want(http.StatusTemporaryRedirect, "")
}

func (g guarded) routesWithConditionsWork(t *testing.T) {
	v := g.newUser(t)
	assert.Equal(t, "an optional login, before it", v.Get(g.home+"/blog/a").Body, `app: GET /blog/a ""`)
	v.wantApp(v.Submit(v.Get(g.home+"/"), url.Values{"login": {v.user}, "ago": {"3600"}}))
	v.browse(1, g.home+"/blog/a", g.home+"/orders/").Want(http.StatusOK, " Rollcall-Jwt=ey")

	stepUp := v.Get(g.home+"/admin/x").Want(http.StatusOK, `id="sign-in"`)
	v.wantApp(v.Submit(stepUp, oidctest.SignIn(v.user))).Want(http.StatusOK, "GET /admin/x ")
	v.browse(roundsToWin, g.home+"/admin/x")
}

func TestALoginByAManagerIsNoFalseAlarm(t *testing.T) {
	t.Parallel()
	g := startGuarded(t, "nginx", "--detect-theft=1s")
	v := g.newUser(t)
	for range 2 { // the second login finds the marks of the first in the browser
		var held []string
		for _, c := range v.cookies(g.home) {
			held = append(held, c.String())
		}
		var login struct {
			Token     string
			SetCookie string `json:"set_cookie"`
		}
		asked := assert.Must(json.Marshal(map[string]string{"sub": v.user, "cookie": strings.Join(held, "; ")}))
		assert.OK(t, json.Unmarshal([]byte(g.manage(t, http.MethodPost, "/v1/conversations", "application/json", string(asked)).Want(http.StatusCreated, "").Body), &login))
		v.setCookies(g.home, assert.Must(http.ParseSetCookie(login.SetCookie)))
		worksAlone := func() bool {
			return strings.Contains(g.manage(t, http.MethodPost, "/introspect", webtest.FormType, "token="+login.Token).Want(http.StatusOK, "").Body, `"active":true`)
		}
		assert.Equal(t, "the token works alone at first", worksAlone(), true)
		testenv.Eventually(t, "the login to be tied to its browser", func() bool {
			v.wantApp(v.Get(g.home + "/"))
			return !worksAlone()
		})
		v.browse(2, g.home+"/")
	}
}

func TestSwitchingDetectTheftOnAndOffLogsNobodyOut(t *testing.T) {
	t.Parallel()
	g := startGuarded(t, "nginx", "--host=SHOP", "--cookie-domain=example.test")
	early, handedOver := g.logIn(t, g.home), g.logIn(t, g.shop)
	hosts := map[*visitor][]string{early: {g.home}, handedOver: {g.home, g.shop}}
	allAreIn := func() {
		t.Helper()
		for v, own := range hosts {
			for _, host := range own {
				for range g.rollcall.replicas {
					v.wantApp(v.poll(host + "/"))
				}
			}
		}
	}
	switchTo := func(interval string) {
		t.Helper()
		for i := range g.rollcall.replicas { // in between, nginx asks one replica and fetches the redirect from the other
			g.restart(i, "--detect-theft="+interval)
			allAreIn()
		}
	}
	untilAMarkWins := func() {
		t.Helper()
		for range roundsToWin {
			had := early.repeats
			testenv.Eventually(t, "a new mark", func() bool {
				allAreIn()
				return early.repeats > had
			})
		}
	}

	switchTo("1s")
	marked := g.logIn(t, g.shop)
	hosts[marked] = []string{g.home, g.shop}
	untilAMarkWins()

	switchTo("0")
	repeats := marked.repeats
	hosts[g.logIn(t, g.shop)] = []string{g.home, g.shop}
	early.wantApp(early.Get(g.shop + "/"))
	hosts[early] = []string{g.home, g.shop}
	allAreIn()
	assert.Equal(t, "redirects with the flag off", marked.repeats, repeats)

	switchTo("1s")
	untilAMarkWins()
	assert.Equal(t, "logouts", g.webhooks.String(), "")
}
