//go:build unix

package examples

import (
	"net/url"
	"regexp"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
	"github.com/rollcall/rollcall/test/suites/slow/chromium"
)

const outOfDate = "That page was out of date"

// submit sends the page's form that has that action, with its hidden fields and those given.
func (c client) submit(t *testing.T, page webtest.Page, action string, fields url.Values) webtest.Page {
	t.Helper()
	page.Body = regexp.MustCompile(`(?s)<form[^>]*method="post" action="` + action + `[?"].*?</form>`).FindString(page.Body)
	return c.Submit(page, fields)
}

func TestEveryFormThatShowsOneUserDoesNotActOnAnother(t *testing.T) {
	t.Parallel()
	p := startOnRedis(t)
	owner := identity.Identity{UserID: "erin", Roles: []string{"admins", "acme/owners"}, Memberships: []identity.Membership{
		{Group: "/organisations/acme/owners"}, {Group: "/organisations/globex/members"},
	}}
	token, _, err := p.reg.Conversations.Create(t.Context(), owner)
	assert.OK(t, err)
	p.oldLogin(t, "erin")
	c := newClient(t).hold(token)
	pages := map[string]webtest.Page{}
	for action, path := range map[string]string{
		"/note": "/", stepUpPage: stepUpPage, "/devices/sign-out": "/devices", "/devices/sign-out-others": "/devices/sign-out-others",
		"/organisations/switch": "/organisations", "/organisations/sign-out": "/organisations/sign-out?organisation=acme",
		"/admin/sign-out": "/admin/sign-out?user=bob", impersonate: "/admin",
	} {
		pages[action] = c.Get(p.first+path).Want(200, "")
	}

	logIn(t, p.first, alice)
	c.Post(p.second+"/login", alice).Want(200, "Hello, alice")
	for action, page := range pages {
		refusal := c.submit(t, page, action, url.Values{"note": {"milk"}, "user": {"alice"}}).Want(409, "You are now <strong>alice<")
		assert.Equal(t, "the way on", find(t, refusal.Body, `href="([^"]*)">Home</a>\s*</div>`), "/")
	}
	wantConversations(t, p.reg, "alice", 2)
	c.Get(p.first).Want(200, `name="note" value=""`)
}

func TestAFormPostedAfterAnImpersonationHasRunOutDoesNotActAsTheAdmin(t *testing.T) {
	t.Parallel()
	p := startOnRedis(t)
	logIn(t, p.first, alice)
	c := actAs(t, p.first, "bob")
	page := c.Get(p.first).Want(200, "Hello, bob")
	id := conversationOfPage.FindStringSubmatch(page.Body)[1]
	assert.OK(t, p.redis.Del(t.Context(), p.redis.Keys(t.Context(), prefix+":*:c:"+id).Val()...).Err()) // as after its hour

	c.Post(p.second+"/devices/sign-out-others", url.Values{}).Want(409, outOfDate) // even without the page's field
	for range 2 {
		c.submit(t, page, "/note", form("note", "for bob")).Want(409, "You are now <strong>alice<")
	}
	wantConversations(t, p.reg, "alice", 2)
	own := c.Get(p.first).Want(200, `name="note" value=""`)
	c.submit(t, own, "/note", form("note", "for alice")).Want(200, "Your note is saved.")
}

func TestAFormThatAnotherTabHasOvertakenIsNoFault(t *testing.T) {
	t.Parallel()
	p := startOnRedis(t)
	token := p.oldLogin(t, "dave")
	newClient(t).hold(token).Post(p.first+"/organisations/switch", form("organisation", "globex")).Want(200, "now in globex")
	late := newClient(t).hold(token).Post(p.second+"/organisations/switch", form("organisation", "acme")).Want(409, "Another tab was quicker")
	assert.Equal(t, "the way on", find(t, late.Body, `href="([^"]*)">Go back`), "/organisations")
}

func TestTheWayBackWorksAfterAnImpersonationHasEnded(t *testing.T) {
	t.Parallel()
	p := startOnRedis(t)
	c := actAs(t, p.first, "bob")
	assert.OK(t, assert.ErrorOf(p.reg.Conversations.EndUser(t.Context(), "bob")))
	c.Post(p.second+"/admin/return", url.Values{}).Want(200, "You are yourself again.")
}

func TestAUsersPagesStayOutOfCaches(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t)
	user, _ := logIn(t, first, bob)
	for want, pages := range map[string][]webtest.Page{
		"no-store":         {user.Get(first), user.Get(first + "/devices"), user.Get(first + "/admin"), atTheCode(t, first).Get(first + codePage)},
		"no-store|private": {user.Get(first + "/missing"), user.Get(first + "/refused/other-user")},
	} {
		for _, page := range pages {
			if got := page.Header.Get("Cache-Control"); !regexp.MustCompile(want).MatchString(got) {
				t.Errorf("%s has Cache-Control %q, want %s", page.URL, got, want)
			}
		}
	}
}

func lostResponseScenes(tab chromium.Tab) {
	p := startOnRedis(tab.T)
	link := startLossyLink(tab.T, p)
	hasTheNote := func(b chromium.Tab, id string) {
		b.T.Helper()
		b.Follow(".brand")
		b.Sees("#greeting", id)
		b.Has(`document.getElementById("note").value`, "milk")
	}

	tab.Scene("a reload during a step-up", func(b chromium.Tab) {
		token := p.oldLogin(b.T, "bob")
		holdInBrowser(b, link.URL, token)
		b.Do(chromedp.Navigate(link.URL + "/security"))
		b.Fill("#password", "builder")
		link.clickAndLose(b, "#confirm", "POST "+stepUpPage)
		b.Do(chromedp.Reload())
		b.Sees("body.watching", "Confirm your password")
		b.Fill("#password", "builder")
		b.Follow("#confirm")
		b.Sees("h1", "How you proved who you are")
		hasTheNote(b, string(token.ID()))
	})

	tab.Scene("a reload during a switch of organisation", func(b chromium.Tab) {
		const toGlobex = `form:has([value=globex]) button`
		b.Do(chromedp.Navigate(link.URL))
		signIn(b, "dave", "diver")
		b.Fill("#note", "milk")
		b.Follow("#save")
		id := b.Value(`document.querySelector("script").dataset.conversation`)
		b.Follow(`a[href="/organisations"]`)
		link.clickAndLose(b, toGlobex, "POST /organisations/switch")
		b.Do(chromedp.Reload())
		screenshot(b, "lost-switch")
		if text := b.Sees("body.watching", "Your last switch was cut off."); strings.Contains(text, "now in globex") {
			b.T.Fatalf("the browser has no role in globex, and the page says %q", text)
		}
		b.Follow(toGlobex)
		b.Sees("#done", "This browser is now in globex.")
		hasTheNote(b, id)
		b.Sees("#greeting", "globex/members")
	})

	tab.Scene("a reload while a right code is being sent", func(b chromium.Tab) {
		code := freshCode(b.T)
		b.Do(chromedp.Navigate(link.URL + "/devices"))
		signIn(b, "carol", "singer")
		b.Fill("#code", code)
		link.clickAndLose(b, "#verify", "POST "+codePage)
		b.Do(chromedp.Reload())
		b.Sees("h1", "Enter your code")
		b.Fill("#code", code)
		b.Follow("#verify")
		b.Sees("h1", "This device")
		wantConversations(b.T, p.reg, "carol", 1)
	})
}

// secondWindow opens a page beside the scene's own, with the same cookies. Both count as shown.
func secondWindow(b chromium.Tab, address string) chromium.Tab {
	b.T.Helper()
	ctx, cancel := chromedp.NewContext(b.Ctx)
	b.T.Cleanup(cancel)
	other := chromium.Tab{T: b.T, Ctx: ctx}
	other.Do(chromedp.Navigate(address), chromium.Wide())
	for _, window := range []chromium.Tab{b, other} {
		assert.OK(b.T, assert.ErrorOf(chromedp.Call(window.Ctx, emulation.SetFocusEmulationEnabled, emulation.SetFocusEmulationEnabledParams{Enabled: true})))
	}
	return other
}

// goesOn checks that the server lets a page watch on, if it asks now.
func goesOn(b chromium.Tab, text string) {
	b.T.Helper()
	b.Value("listen()")
	testenv.Eventually(b.T, "the page's stream", func() bool { return b.Value(`!!document.querySelector(".watching, .end:not([hidden])")`) == "true" })
	b.Sees("body", text)
}

func secondWindowScenes(tab chromium.Tab) {
	p := startOnRedis(tab.T)

	tab.Scene("a second window goes on during a switch and a step-up", func(b chromium.Tab) {
		b.Do(chromedp.Navigate(p.first + "/organisations"))
		signIn(b, "dave", "diver")
		other := secondWindow(b, p.second)
		other.Fill("#note", "milk")
		b.Follow(`[action="/organisations/switch"] button`)
		b.Sees("#done", "now in globex")
		goesOn(other, "Hello, dave")
		b.Do(chromedp.Navigate(p.first + stepUpPage))
		b.Fill("#password", "diver")
		b.Follow("#confirm")
		b.Sees("h1", "Hello, dave")
		goesOn(other, "Hello, dave")
		other.Follow("#save")
		other.Sees("#done", "Your note is saved.")
	})

	tab.Scene("a second window goes on during the start and the stop of an impersonation", func(b chromium.Tab) {
		b.Do(chromedp.Navigate(p.first))
		signIn(b, "alice", "wonderland")
		own := secondWindow(b, p.second)
		own.Fill("#note", "milk")
		startActingAs(b, p.first, "bob")
		goesOn(own, "Hello, alice")
		bobs := secondWindow(b, p.second)
		bobs.Sees("body.watching", "Hello, bob")

		b.Follow("#return")
		if text := bobs.Sees("#impersonation-ended", "You no longer act as bob"); strings.Contains(text, "signed out") {
			b.T.Errorf("the page says %q", text)
		}
		screenshot(bobs, "impersonation-ended")
		bobs.Follow("#impersonation-ended a")
		bobs.Sees("h1", "Hello, alice")
		goesOn(own, "Hello, alice")
		own.Follow("#save")
		own.Sees("#done", "Your note is saved.")

		startActingAs(b, p.first, "bob")
		b.Sees("body.watching", "Hello, bob")
		assert.OK(b.T, assert.ErrorOf(p.reg.Conversations.EndUser(b.T.Context(), "alice")))
		b.Sees("#signed-out", "You were signed out")
	})

	tab.Scene("a window that shows alice does not act on bob", func(b chromium.Tab) {
		phone, _ := logIn(b.T, p.first, bob)
		b.Do(chromedp.Navigate(p.first + "/devices/sign-out-others"))
		signIn(b, "alice", "wonderland")
		b.Sees("body.watching", "Sign out your other devices?")
		b.Value("stop()") // or the page would be told before it can post
		other := secondWindow(b, p.second)
		other.Follow("#logout")
		signIn(other, "bob", "builder")
		b.Follow("#confirm")
		b.Sees("#problem", outOfDate)
		screenshot(b, "out-of-date")
		phone.Get(p.first).Want(200, "Hello, bob")
		b.Follow("#problem a")
		b.Sees("h1", "Hello, bob")
	})

	tab.Scene("Back after signing out shows nothing of the user's", func(b chromium.Tab) {
		b.Do(chromedp.Navigate(p.first))
		signIn(b, "bob", "builder")
		b.Do(chromedp.Navigate(p.first + "/missing"))
		b.Follow(".brand")
		b.Follow("#logout")
		goBack(b, "Once, for every instance.")
		goBack(b, "No such page")
		b.Has(`document.getElementById("logout")`, "null")
	})
}
