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
	"github.com/rollcall/rollcall/test/suites/slow/chromium"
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
	tab := chromium.Start(t)

	tab.Scene("an open page is signed out from elsewhere and comes back", func(b chromium.Tab) {
		b.Do(chromedp.Navigate(first))
		signIn(b, "alice", "wonderland")
		b.Sees("#greeting", "Instance 1 served this page")
		b.Follow(".instances a:not([aria-current])")
		b.Sees("#greeting", "Instance 2 served this page")
		b.Has("document.cookie", "")
		screenshot(b, "home")

		phone := newClient(b.T).as(chromeOnIPhone)
		phone.Post(first+"/login", alice).Want(200, "Hello, alice")
		b.Follow(`a[href="/devices"]`)
		b.Sees("body.watching", "Chrome on Linux")
		screenshot(b, "devices")
		phone.Post(first+"/devices/sign-out-others", url.Values{}).Want(200, "This device")

		text := b.Sees("#signed-out", "You were signed out")
		if !strings.Contains(text, "ended from elsewhere by alice") || strings.Contains(text, "Chrome") {
			b.T.Errorf("the page says %q; want who did it, and none of the user's devices", text)
		}
		b.Has("document.title", "You were signed out · Rollcall portal")
		screenshot(b, "signed-out")
		b.Follow("#signed-out a")
		b.Sees("#login", "You were signed out")
		signIn(b, "alice", "wonderland")
		b.Has("location.href", second+"/devices")
	})

	tab.Scene("only the password is typed again", func(b chromium.Tab) {
		b.Do(chromedp.Navigate(first), chromedp.Click(chromedp.CSS("[name=remember]")))
		signIn(b, "bob", "wrong")
		b.Sees("[role=alert]", "wrong")
		testenv.Eventually(b.T, "the caret", func() bool { return b.Value("document.activeElement.id") != "" })
		b.Has("document.activeElement.id", "password")
		b.Has("document.forms[0].remember.checked", "true")
		fits(b, "login")
	})

	tab.Scene("saving is confirmed once", func(b chromium.Tab) {
		b.Do(chromedp.Navigate(first))
		signIn(b, "bob", "builder")
		b.Do(chromedp.SendKeys(chromedp.CSS("#note"), "milk"))
		b.Follow(`[action="/note"] button`)
		b.Sees("body.watching", "Your note is saved.")
		screenshot(b, "saved")
		b.Do(chromedp.Reload())
		b.Has(`[document.getElementById("note").value, document.body.innerText.includes("is saved")]`, "milk,false")
	})

	tab.Scene("signing out everywhere asks first", func(b chromium.Tab) {
		user, _ := logIn(b.T, first, bob)
		b.Do(chromedp.Navigate(first + "/admin"))
		signIn(b, "alice", "wonderland")
		b.Follow("button[value=bob]")
		b.Sees("h1", "Sign out bob everywhere?")
		screenshot(b, "question")
		b.Follow("#cancel")
		user.Get(first).Want(200, "Hello, bob")
		b.Follow("button[value=bob]")
		b.Follow("#confirm")
		b.Sees("#users", "That user is signed out everywhere.")
		user.Get(first).Want(200, "You were signed out")
	})

	tab.Scene("a long name fits a phone", func(b chromium.Tab) {
		b.Do(chromedp.Navigate(first))
		signIn(b, longName, "builder")
		logIn(b.T, first, url.Values{"name": {longName}, "password": {"builder"}})
		for name, page := range map[string]string{
			"home": "/", "devices": "/devices", "others": "/devices/sign-out-others",
			"admin": "/admin", "question": "/admin/sign-out?user=" + longName,
		} {
			b.Do(chromedp.Navigate(first + page))
			b.Sees("#logout", longName)
			fits(b, "long-"+name)
		}
	})

	changingLoginScenes(tab)
	doubleClickScenes(tab)
	crossSiteScenes(tab)
}

func changingLoginScenes(tab chromium.Tab) {
	p := startOnRedis(tab.T)

	tab.Scene("a code and two organisations", func(b chromium.Tab) {
		colleague, _ := logIn(b.T, p.first, dave)
		b.Do(chromedp.Navigate(p.first + "/organisations"))
		signIn(b, "carol", "singer")
		b.Follow(".instances a:not([aria-current])")
		fits(b, "code")
		b.Fill("#code", b.Value(`document.getElementById("demo-code").textContent`))
		b.Follow("#verify")
		b.Sees("body.watching", "Your organisations")
		b.Has("location.href", p.second+"/organisations")
		b.Follow(`[action="/organisations/switch"] button`)
		b.Sees("#done", "This browser is now in globex.")
		b.Has(`document.getElementById("sign-out-organisation")`, "null")
		b.Follow(`[action="/organisations/switch"] button`)
		b.Sees("#sign-out-organisation", "2 signed in")
		fits(b, "organisations")
		b.Follow("#sign-out-organisation")
		b.Follow("#confirm")
		b.Sees("#login", "You have signed out everyone in the organisation")
		colleague.Get(p.second).Want(200, "You were signed out")
	})

	tab.Scene("acting as another user and the way back", func(b chromium.Tab) {
		b.Do(chromedp.Navigate(p.first + "/admin"))
		signIn(b, "alice", "wonderland")
		fits(b, "admin")
		b.Fill("#user", "carol")
		b.Follow("#impersonate")
		b.Follow(".instances a:not([aria-current])")
		b.Sees("#banner", "You are alice, acting as carol.")
		fits(b, "impersonation")
		b.Follow("#return")
		b.Sees("#users", "You are yourself again.")
		b.Has(`document.getElementById("banner")`, "null")
	})
}
