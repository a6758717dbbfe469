//go:build unix

package examples

import (
	"errors"
	"html"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const (
	iPhone         = "Mozilla/5.0 (iPhone; CPU iPhone OS 18_5 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) "
	chromeOnIPhone = iPhone + "CriOS/140.0.7339.39 Mobile/15E148 Safari/604.1"
)

// userAgent is a transport that names a browser.
type userAgent string

func (name userAgent) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.Header.Set("User-Agent", string(name))
	return http.DefaultTransport.RoundTrip(r)
}

func (c client) as(name userAgent) client {
	c.Client.Transport = name
	return c
}

// find returns the first group of pattern, as a browser would read it.
func find(t *testing.T, page, pattern string) string {
	t.Helper()
	found := regexp.MustCompile(pattern).FindStringSubmatch(page)
	if found == nil {
		t.Fatalf("no %s in:\n%s", pattern, page)
	}
	return html.UnescapeString(found[1])
}

func TestTheLoginPageSendsOnAUserWhoIsSignedIn(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t, "--redis", redistest.Start(t).URL())
	c, _ := logIn(t, first, bob)
	c.Get(first+"/login").Want(200, "Hello, bob")
	c.Get(first+"/login?next=/devices").Want(200, "This device")
	c.Get(first+"/login?next=/login").Want(200, "Hello, bob")
}

func TestASecondLoginKeepsTheNoteForTheSameUserOnly(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t, "--redis", redistest.Start(t).URL())
	c, _ := logIn(t, first, bob)
	c.Post(first+"/note", url.Values{"note": {"milk"}}).Want(200, `value="milk"`)
	c.Post(first+"/login", bob).Want(200, `value="milk"`)
	c.Post(first+"/login?next=/", url.Values{"name": {"bob"}, "password": {"builder"}, "remember": {"on"}}).Want(200, `value="milk"`)
	c.Post(first+"/login", alice).Want(200, `name="note" value=""`)
}

func TestSpacesCountInAPasswordAndNotAroundAName(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t, "--redis", redistest.Start(t).URL())
	newClient(t).Post(first+"/login", url.Values{"name": {" bob\u00a0 "}, "password": {"builder"}}).Want(200, "Hello, bob<")
	newClient(t).Post(first+"/login", url.Values{"name": {"bob"}, "password": {"builder "}}).Want(403, "is wrong")
}

func TestLinksLeadBackToThePage(t *testing.T) {
	t.Parallel()
	first, second, _ := startPortal(t, "--redis", redistest.Start(t).URL())
	const otherInstance, button = `href="([^"]*)" *>Instance 2`, `class="button primary" href="([^"]*)"`
	user, _ := logIn(t, first, alice)
	visitor := newClient(t)
	for _, c := range []struct{ page, link, want string }{
		{user.Get(first+"/devices?a=b+c").Want(200, "").Body, otherInstance, second + "/devices?a=b+c"},
		{user.Get(first+"/admin").Want(200, "").Body, button, "/admin"},
		{user.Post(first+"/admin/sign-out", url.Values{}).Want(400, "").Body, button, "/admin"},
		{user.Get(first+"/%2Felsewhere.example").Want(404, "").Body, otherInstance, second + "/%2Felsewhere.example"},
		{visitor.Get(first+"/devices").Want(200, "").Body, otherInstance, second + "/login?next=%2Fdevices"},
		{visitor.Post(first+"/login", url.Values{"next": {"/admin"}}).Want(403, "").Body, otherInstance, second + "/login?next=%2Fadmin"},
		{visitor.Post(first+"/devices/sign-out", url.Values{}).Want(401, "").Body, button, "/devices"},
	} {
		if got := find(t, c.page, c.link); got != c.want {
			t.Errorf("the link is %s, want %s", got, c.want)
		}
	}
}

func TestATimeoutIsExplainedAfterItsLogoutHasRun(t *testing.T) {
	t.Parallel()
	p := startOnRedis(t)
	c, _ := logIn(t, p.first, bob)
	token, ended, err := p.reg.Conversations.Create(t.Context(), identity.Identity{UserID: "bob"}, registry.WithTimeouts(50*time.Millisecond, time.Hour))
	assert.OK(t, err)
	testenv.Eventually(t, "the logout", func() bool { return strings.Contains(p.process.Output(), string(ended.ID)) })
	// What is left of the record would expire after three OpTimeouts.
	testenv.Eventually(t, "Rollcall to forget the reason", func() bool {
		p.redis.Del(t.Context(), p.redis.Keys(t.Context(), "portal:*:c:"+string(ended.ID)).Val()...)
		_, err := p.reg.Conversations.Peek(t.Context(), token)
		_, known := registry.EndReason(err)
		return errors.Is(err, registry.ErrNotFound) && !known
	})
	const why = "Your sign-in timed out."
	c.hold(token)
	c.Get(p.first+"/devices").Want(200, why)
	c.Post(p.second+"/note", url.Values{"note": {"milk"}}).Want(401, why)
	c.Get(p.second+"/events?conversation="+string(ended.ID)).Want(200, why)

	c.Post(p.first+"/login", bob).Want(200, "Hello, bob")
	c.Post(p.first+"/logout", url.Values{}).Want(200, "You have signed out.")
	for _, visitor := range []client{c, newClient(t)} {
		if page := visitor.Get(p.first).Want(200, "Sign in").Body; strings.Contains(page, "signed out") {
			t.Errorf("a visitor is told:\n%s", page)
		}
	}
}

func TestTwoSignInsFromOneKindOfBrowserCanBeToldApart(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t, "--redis", redistest.Start(t).URL())
	const mark = `<code>(#[^<]+)</code>`
	one, _ := logIn(t, first, bob)
	other, _ := logIn(t, first, bob)
	mine, theirs := find(t, one.Get(first).Want(200, "").Body, mark), find(t, other.Get(first).Want(200, "").Body, mark)
	if mine == theirs {
		t.Fatalf("both are called %s", mine)
	}
	for row := range strings.SplitSeq(find(t, one.Get(first+"/devices").Want(200, theirs).Body, `(?s)<li>(.*)</li>`), "<li>") {
		if strings.Contains(row, mine) != strings.Contains(row, "This device") || !strings.Contains(row, "<time") {
			t.Errorf("this device is %s, and a row says %s", mine, row)
		}
	}
}

func TestBrowsersAreCalledByTheirNames(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t, "--redis", redistest.Start(t).URL())
	const chrome = " AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36"
	for want, agent := range map[string]string{
		"Chrome on iPhone":            chromeOnIPhone,
		"Firefox on iPhone":           iPhone + "FxiOS/142.0 Mobile/15E148 Safari/605.1.15",
		"Edge on iPhone":              iPhone + "EdgiOS/139.0.3405.125 Version/18.0 Mobile/15E148 Safari/604.1",
		"Opera on iPhone":             iPhone + "Version/18.5 Mobile/15E148 Safari/604.1 OPT/5.6.0",
		"Google app on iPhone":        iPhone + "GSA/383.0.797833943 Mobile/15E148 Safari/604.1",
		"Safari on iPhone":            iPhone + "Version/18.5 Mobile/15E148 Safari/604.1",
		"Opera on Windows":            "Mozilla/5.0 (Windows NT 10.0; Win64; x64)" + chrome + " OPR/121.0.0.0",
		"Chrome on ChromeOS":          "Mozilla/5.0 (X11; CrOS x86_64 14541.0.0)" + chrome,
		"Samsung Internet on Android": "Mozilla/5.0 (Linux; Android 10; K) SamsungBrowser/28.0" + chrome,
		"Unknown browser":             "",
	} {
		c := newClient(t).as(userAgent(agent))
		if got := find(t, c.Post(first+"/login?next=/devices", bob).Want(200, "This device").Body, `<strong title[^>]*>([^<]*)</strong>`); got != want {
			t.Errorf("%s is called %s", want, got)
		}
		c.Post(first+"/logout", url.Values{}).Want(200, "You have signed out.")
	}
}

func TestSigningOutTheOthersAsksFirstAndEverySignOutIsConfirmed(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t, "--redis", redistest.Start(t).URL())
	laptop, _ := logIn(t, first, bob)
	phone, _ := logIn(t, first, bob)
	question := find(t, laptop.Get(first+"/devices").Want(200, "").Body, `id="sign-out-others"[^>]* href="([^"]*)"`)
	action := find(t, laptop.Get(first+question).Want(200, "other devices?").Body, `class="card[^>]* action="([^"]*)"`)
	phone.Get(first).Want(200, "Hello, bob")
	laptop.Post(first+action, url.Values{}).Want(200, "Your other devices are signed out.")
	phone.Get(first).Want(200, "You were signed out")
	_, tabletID := logIn(t, first, bob)
	laptop.Post(first+"/devices/sign-out", url.Values{"id": {tabletID}}).Want(200, "That device is signed out.")
	laptop.Post(first+"/logout", url.Values{}).Want(200, "You have signed out.")
}

func TestAnAdminIsWarnedBeforeSigningHerselfOut(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t, "--redis", redistest.Start(t).URL())
	admin, _ := logIn(t, first, alice)
	admin.Get(first+"/admin/sign-out?user=%3Cb%3E").Want(200, "Sign out &lt;b&gt; everywhere?")
	admin.Get(first+"/admin/sign-out?user=alice").Want(200, "That is you")
	admin.Post(first+"/admin/sign-out", url.Values{"user": {"alice"}}).Want(200, `name="next" value="/admin"`)
	admin.Get(first+"/admin/sign-out?user=bob").Want(200, "<h1>Sign in</h1>")
}

func TestEveryPageHasItsOwnTitle(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t, "--redis", redistest.Start(t).URL())
	newClient(t).Get(first+"/login").Want(200, "<title>Sign in · ")
	c, _ := logIn(t, first, alice)
	c.Get(first).Want(200, "<title>Home · ")
	c.Get(first+"/devices").Want(200, "<title>Your devices · ")
	c.Get(first+"/admin").Want(200, "<title>Who is signed in · ")
	c.Get(first+"/missing").Want(404, "<title>No such page · ")
}
