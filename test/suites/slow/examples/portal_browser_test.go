//go:build unix

package examples

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/suites/slow/chromium"
)

// fitsTheSmallestPhone checks that at 320 px nothing sticks out of the screen or of its card.
func fitsTheSmallestPhone(b chromium.Tab, name string) {
	b.T.Helper()
	b.Do(chromedp.EmulateViewport(320, 568))
	if over := b.Value(`[...document.querySelectorAll("body *")].filter(e => {
		const box = e.getBoundingClientRect(), room = (e.parentElement.closest(".card") ?? document.body).getBoundingClientRect();
		return box.width > 0 && (box.left < room.left || box.right > room.right) || e.matches(".card") && e.scrollWidth > e.clientWidth;
	}).map(e => e.cloneNode().outerHTML)`); over != "" {
		b.T.Errorf("on %s, these overflow: %s", name, over)
	}
	b.Has("document.documentElement.scrollWidth <= document.documentElement.clientWidth", "true")
	screenshot(b, name+"-320")
	b.Do(chromium.Wide())
}

// goBack presses Back, and waits for a page of the portal, which the browser's own question about a form is not.
func goBack(b chromium.Tab, want string) {
	b.T.Helper()
	b.Value("window.left = true, setTimeout(() => history.back())")
	var text string
	testenv.Eventually(b.T, "the page before", func() bool {
		text, _ = chromedp.Run(b.Ctx, chromedp.Evaluate[string](`!window.left && document.readyState == "complete" ? document.body.innerText : ""`))
		return text != ""
	})
	if !strings.Contains(text, "Rollcall portal") || !strings.Contains(text, want) {
		b.T.Errorf("Back shows %q; want %q", text, want)
	}
}

func holdInBrowser(b chromium.Tab, address string, token registry.Token) {
	b.T.Helper()
	assert.OK(b.T, assert.ErrorOf(chromedp.Call(b.Ctx, network.SetCookie, network.SetCookieParams{Name: "rollcall", Value: string(token), URL: address})))
}

func startActingAs(b chromium.Tab, address, user string) {
	b.T.Helper()
	b.Do(chromedp.Navigate(address + "/admin"))
	b.Fill("#user", user)
	b.Follow("#impersonate")
	b.Sees("#banner", "acting as "+user)
}

func TestThePortalInChromium(t *testing.T) {
	assert.OK(t, build()) // which can take longer than a scene may
	tab := chromium.Start(t)
	smallScreenScenes(tab)
	refusalScenes(tab)
	lostResponseScenes(tab)
	secondWindowScenes(tab)
}

func smallScreenScenes(tab chromium.Tab) {
	tab.Scene("every page fits 320 px", func(b chromium.Tab) {
		first, _, _ := startPortal(b.T)
		visit := func(pages ...string) {
			for _, page := range pages {
				b.Do(chromedp.Navigate(first + page))
				fitsTheSmallestPhone(b, strings.ReplaceAll(assert.Must(url.Parse(page)).Path, "/", "-"))
			}
		}
		other := atTheCode(b.T, first)
		other.Post(first+codePage, form("code", find(b.T, other.Get(first+codePage).Body, `id="demo-code">(\d+)`))).Want(200, "Hello, carol")
		visit("/login")
		signIn(b, "carol", "singer")
		visit(codePage)
		b.Fill("#code", freshCode(b.T))
		b.Follow("#verify")
		visit("/", "/devices", "/devices/sign-out-others", "/organisations", "/organisations/sign-out?organisation=acme",
			"/security", stepUpPage, "/admin", "/missing", "/refused/other-user", "/")
		other.Post(first+"/devices/sign-out-others", url.Values{}).Want(200, "")
		b.Sees("#signed-out", "You were signed out")
		fitsTheSmallestPhone(b, "signed-out")
	})

	tab.Scene("long names fit 320 px, and the banner stays in view", func(b chromium.Tab) {
		first, _, _ := startPortal(b.T, "--config", configWithLongName(b.T))
		logIn(b.T, first, url.Values{"name": {longName}, "password": {"builder"}})
		b.Do(chromedp.Navigate(first + "/admin"))
		signIn(b, "alice", "wonderland")
		fitsTheSmallestPhone(b, "long-admin")
		b.Follow(`button[value="` + longName + `"]`)
		fitsTheSmallestPhone(b, "long-question")
		startActingAs(b, first, longName)
		for name, page := range map[string]string{"home": "/", "devices": "/devices", "admin": "/admin", "organisations": "/organisations"} {
			b.Do(chromedp.Navigate(first + page))
			fitsTheSmallestPhone(b, "acting-"+name)
		}
		b.Do(chromedp.Navigate(first))
		for _, width := range []int64{1120, 320} {
			b.Do(chromedp.EmulateViewport(width, 400))
			b.Has(`(scrollTo(0, 10000), scrollY > 100)`, "true")
			b.Has(`document.elementFromPoint(innerWidth / 2, 5).closest("#banner") != null`, "true")
		}
	})
}

func refusalScenes(tab chromium.Tab) {
	p := startOnRedis(tab.T)
	link := startLossyLink(tab.T, p)

	// refusedOnce has a form refused, and checks that a reload does not send it again.
	refusedOnce := func(b chromium.Tab, field, button chromedp.CSS, why string) {
		b.T.Helper()
		b.Fill(field, "wrong")
		b.Follow(button)
		b.Sees("h1", why)
		sent := link.forms.Load()
		b.Do(chromedp.Reload())
		assert.Equal(b.T, "forms that a reload has sent", link.forms.Load()-sent, 0)
	}

	tab.Scene("reload and Back after a wrong password or code", func(b chromium.Tab) {
		b.Do(chromedp.Navigate(link.URL))
		b.Fill("#name", "carol")
		refusedOnce(b, "#password", "#login", "is wrong")
		b.Value(`document.getElementById("name").value = ""`)
		signIn(b, "carol", "singer")
		refusedOnce(b, "#code", "#verify", "The code is wrong.")
		b.Fill("#code", freshCode(b.T))
		b.Follow("#verify")
		b.Sees("h1", "Hello, carol")
		goBack(b, "")
	})

	tab.Scene("reload and Back after a wrong step-up or an unknown user", func(b chromium.Tab) {
		token, _, err := p.reg.Conversations.Create(b.T.Context(), identity.Identity{UserID: "alice", Roles: []string{"admins"}})
		assert.OK(b.T, err)
		holdInBrowser(b, link.URL, token)
		b.Do(chromedp.Navigate(link.URL + "/security"))
		refusedOnce(b, "#password", "#confirm", "The password is wrong.")
		b.Follow(`a[href="/admin"]`)
		goBack(b, "Confirm your password")
		b.Do(chromedp.Navigate(link.URL + "/admin"))
		refusedOnce(b, "#user", "#impersonate", "No such user")
		b.Follow("#problem a")
		b.Sees("h1", "Who is signed in")
		goBack(b, "No such user")
	})

	// The second click has the first one's cookie if only the page after the redirect is slow.
	for _, slow := range []string{"POST " + impersonate, "GET /"} {
		tab.Scene("a double click on Act as, with a slow "+strings.Fields(slow)[0], func(b chromium.Tab) {
			b.Do(chromedp.Navigate(link.URL + "/admin"))
			signIn(b, "alice", "wonderland")
			b.Fill("#user", "bob")
			click := link.clickAndLose(b, "#impersonate", slow)
			assert.OK(b.T, assert.ErrorOf(chromedp.RunResponse(b.Ctx, click)))
			b.Sees("#banner", "Hello, bob")
			wantConversations(b.T, p.reg, "bob", 1)
			b.Follow("#logout")
		})
	}

	tab.Scene("Try again sends the note that Redis could not take", func(b chromium.Tab) {
		const typed = `"milk" & <eggs>`
		server := redistest.Start(b.T)
		first, _, _ := startPortal(b.T, "--redis", server.URL(), "--timeout", "2s")
		other, _ := logIn(b.T, first, alice)
		b.Do(chromedp.Navigate(first))
		signIn(b, "bob", "builder")
		b.Fill("#note", typed)
		server.Pause(b.T)
		b.Follow("#save")
		b.Sees("#problem", "Back in a moment")
		fitsTheSmallestPhone(b, "unsent")
		server.Resume(b.T)
		testenv.Eventually(b.T, "the portal to recover", func() bool { return other.Get(first).Status == http.StatusOK })
		b.Follow("#problem .primary")
		b.Sees("h1", "Your note is saved.")
		b.Has(`document.getElementById("note").value`, typed)
		goBack(b, "Hello, bob")
	})
}
