//go:build unix

package examples

import (
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const longName = "maximiliane.wolfeschlegel@corporation.com"

// configWithLongName adds an admin with bob's password, and a role as long as her name.
func configWithLongName(t *testing.T) string {
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS(demoConfig)); err != nil {
		t.Fatal(err)
	}
	users, err := os.ReadFile(demoConfig + "/users")
	if err != nil {
		t.Fatal(err)
	}
	hash := find(t, string(users), `bob:(.*\n)`)
	for name, text := range map[string]string{
		"users":  string(users) + longName + ":" + hash,
		"groups": "admins: alice " + longName + "\n" + strings.Repeat("accounting", 5) + ": " + longName + "\n",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestInChromium(t *testing.T) {
	first, second, _ := startPortal(t, "--redis", redistest.Start(t).URL(), "--config", configWithLongName(t))
	chromium := startBrowser(t)

	chromium.scene("an open page is signed out from elsewhere and comes back", func(b browser) {
		b.do(chromedp.Navigate(first))
		b.logIn("alice", "wonderland")
		b.sees("#greeting", "Instance 1 served this page")
		b.follow(".instances a:not([aria-current])")
		b.sees("#greeting", "Instance 2 served this page")
		b.has("document.cookie", "")
		b.screenshot("home")

		phone := newClient(b.t).as(chromeOnIPhone)
		phone.want(first+"/login", alice, 200, "Hello, alice")
		b.follow(`a[href="/devices"]`)
		b.sees("body.watching", "Chrome on Linux")
		b.screenshot("devices")
		phone.want(first+"/devices/sign-out-others", url.Values{}, 200, "This device")

		text := b.sees("#signed-out", "You were signed out")
		if !strings.Contains(text, "from another device") || strings.Contains(text, "alice") {
			b.t.Errorf("the page says %q; want the reason, and nothing of the user's", text)
		}
		b.has("document.title", "You were signed out · Rollcall portal")
		b.screenshot("signed-out")
		b.follow("#signed-out a")
		b.sees("#login", "You were signed out")
		b.logIn("alice", "wonderland")
		b.has("location.href", second+"/devices")
	})

	chromium.scene("only the password is typed again", func(b browser) {
		b.do(chromedp.Navigate(first), chromedp.Click(chromedp.CSS("[name=remember]")))
		b.logIn("bob", "wrong")
		b.sees("[role=alert]", "wrong")
		testenv.Eventually(b.t, "the caret", func() bool { return b.value("document.activeElement.id") != "" })
		b.has("document.activeElement.id", "password")
		b.has("document.forms[0].remember.checked", "true")
		b.fits("login")
	})

	chromium.scene("saving is confirmed once", func(b browser) {
		b.do(chromedp.Navigate(first))
		b.logIn("bob", "builder")
		b.do(chromedp.SendKeys(chromedp.CSS("#note"), "milk"))
		b.follow(`[action="/note"] button`)
		b.sees("body.watching", "Your note is saved.")
		b.screenshot("saved")
		b.do(chromedp.Reload())
		b.has(`[document.getElementById("note").value, document.body.innerText.includes("is saved")]`, "milk,false")
	})

	chromium.scene("signing out everywhere asks first", func(b browser) {
		user, _ := logIn(b.t, first, bob)
		b.do(chromedp.Navigate(first + "/admin"))
		b.logIn("alice", "wonderland")
		b.follow("button[value=bob]")
		b.sees("h1", "Sign out bob everywhere?")
		b.screenshot("question")
		b.follow("#cancel")
		user.want(first, nil, 200, "Hello, bob")
		b.follow("button[value=bob]")
		b.follow("#confirm")
		b.sees("#users", "That user is signed out everywhere.")
		user.want(first, nil, 200, "You were signed out")
	})

	chromium.scene("a long name fits a phone", func(b browser) {
		b.do(chromedp.Navigate(first))
		b.logIn(longName, "builder")
		logIn(b.t, first, url.Values{"name": {longName}, "password": {"builder"}})
		for name, page := range map[string]string{
			"home": "/", "devices": "/devices", "others": "/devices/sign-out-others",
			"admin": "/admin", "question": "/admin/sign-out?user=" + longName,
		} {
			b.do(chromedp.Navigate(first + page))
			b.sees("#logout", longName)
			b.fits("long-" + name)
		}
	})

	changingLoginScenes(chromium)
	doubleClickScenes(chromium)
	crossSiteScenes(chromium)
}

func changingLoginScenes(chromium browser) {
	p := startOnRedis(chromium.t)

	chromium.scene("a code and two organisations", func(b browser) {
		colleague, _ := logIn(b.t, p.first, dave)
		b.do(chromedp.Navigate(p.first + "/organisations"))
		b.logIn("carol", "singer")
		b.follow(".instances a:not([aria-current])")
		b.fits("code")
		b.fill("#code", b.value(`document.getElementById("demo-code").textContent`))
		b.follow("#verify")
		b.sees("body.watching", "Your organisations")
		b.has("location.href", p.second+"/organisations")
		b.has(`(form => (form.dispatchEvent(new Event("submit")), form.querySelector("button").disabled))(document.querySelector("form.once"))`, "true")
		b.do(chromedp.Reload())
		b.follow("form.once button")
		b.sees("#done", "This browser is now in globex.")
		b.has(`document.getElementById("sign-out-organisation")`, "null")
		b.follow("form.once button")
		b.sees("#sign-out-organisation", "2 signed in")
		b.fits("organisations")
		b.follow("#sign-out-organisation")
		b.follow("#confirm")
		b.sees("#login", "You were signed out")
		colleague.want(p.second, nil, 200, "You were signed out")
	})

	chromium.scene("acting as another user and the way back", func(b browser) {
		b.do(chromedp.Navigate(p.first + "/admin"))
		b.logIn("alice", "wonderland")
		b.fits("admin")
		b.fill("#user", "carol")
		b.follow("#impersonate")
		b.follow(".instances a:not([aria-current])")
		b.sees("#banner", "You are alice, acting as carol.")
		b.fits("impersonation")
		b.follow("#return")
		b.sees("#users", "You are yourself again.")
		b.has(`document.getElementById("banner")`, "null")
	})
}
