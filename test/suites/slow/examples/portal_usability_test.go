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
	c.Transport = name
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
	c.want(first+"/login", nil, 200, "Hello, bob")
	c.want(first+"/login?next=/devices", nil, 200, "This device")
	c.want(first+"/login?next=/login", nil, 200, "Hello, bob")
}

func TestASecondLoginKeepsTheNoteForTheSameUserOnly(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t, "--redis", redistest.Start(t).URL())
	c, _ := logIn(t, first, bob)
	c.want(first+"/note", url.Values{"note": {"milk"}}, 200, `value="milk"`)
	c.want(first+"/login", bob, 200, `value="milk"`)
	c.want(first+"/login?next=/", url.Values{"name": {"bob"}, "password": {"builder"}, "remember": {"on"}}, 200, `value="milk"`)
	c.want(first+"/login", alice, 200, `name="note" value=""`)
}

func TestSpacesCountInAPasswordAndNotAroundAName(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t, "--redis", redistest.Start(t).URL())
	newClient(t).want(first+"/login", url.Values{"name": {" bob\u00a0 "}, "password": {"builder"}}, 200, "Hello, bob<")
	newClient(t).want(first+"/login", url.Values{"name": {"bob"}, "password": {"builder "}}, 403, "is wrong")
}

func TestLinksLeadBackToThePage(t *testing.T) {
	t.Parallel()
	first, second, _ := startPortal(t, "--redis", redistest.Start(t).URL())
	const otherInstance, button = `href="([^"]*)" *>Instance 2`, `class="button primary" href="([^"]*)"`
	user, _ := logIn(t, first, alice)
	visitor := newClient(t)
	for _, c := range []struct{ page, link, want string }{
		{user.want(first+"/devices?a=b+c", nil, 200, ""), otherInstance, second + "/devices?a=b+c"},
		{user.want(first+"/admin", nil, 200, ""), button, "/admin"},
		{user.want(first+"/admin/sign-out", url.Values{}, 400, ""), button, "/admin"},
		{user.want(first+"/%2Felsewhere.example", nil, 404, ""), otherInstance, second + "/%2Felsewhere.example"},
		{visitor.want(first+"/devices", nil, 200, ""), otherInstance, second + "/login?next=%2Fdevices"},
		{visitor.want(first+"/login", url.Values{"next": {"/admin"}}, 403, ""), otherInstance, second + "/login?next=%2Fadmin"},
		{visitor.want(first+"/devices/sign-out", url.Values{}, 401, ""), button, "/devices"},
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
	c.want(p.first+"/devices", nil, 200, why)
	c.want(p.second+"/note", url.Values{"note": {"milk"}}, 401, why)
	c.want(p.second+"/events?conversation="+string(ended.ID), nil, 200, why)

	c.want(p.first+"/login", bob, 200, "Hello, bob")
	c.want(p.first+"/logout", url.Values{}, 200, "You have signed out.")
	for _, visitor := range []client{c, newClient(t)} {
		if page := visitor.want(p.first, nil, 200, "Sign in"); strings.Contains(page, "signed out") {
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
	mine, theirs := find(t, one.want(first, nil, 200, ""), mark), find(t, other.want(first, nil, 200, ""), mark)
	if mine == theirs {
		t.Fatalf("both are called %s", mine)
	}
	for row := range strings.SplitSeq(find(t, one.want(first+"/devices", nil, 200, theirs), `(?s)<li>(.*)</li>`), "<li>") {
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
		if got := find(t, c.want(first+"/login?next=/devices", bob, 200, "This device"), `<strong title[^>]*>([^<]*)</strong>`); got != want {
			t.Errorf("%s is called %s", want, got)
		}
		c.want(first+"/logout", url.Values{}, 200, "You have signed out.")
	}
}

func TestSigningOutTheOthersAsksFirstAndEverySignOutIsConfirmed(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t, "--redis", redistest.Start(t).URL())
	laptop, _ := logIn(t, first, bob)
	phone, phoneID := logIn(t, first, bob)
	question := find(t, laptop.want(first+"/devices", nil, 200, ""), `id="sign-out-others"[^>]* href="([^"]*)"`)
	action := find(t, laptop.want(first+question, nil, 200, "other devices?"), `class="card[^>]* action="([^"]*)"`)
	phone.want(first, nil, 200, "Hello, bob")
	laptop.want(first+action, url.Values{}, 200, "Your other devices are signed out.")
	phone.want(first, nil, 200, "You were signed out")
	laptop.want(first+"/devices/sign-out", url.Values{"id": {phoneID}}, 200, "That device is signed out.")
	laptop.want(first+"/logout", url.Values{}, 200, "You have signed out.")
}

func TestAnAdminIsWarnedBeforeSigningHerselfOut(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t, "--redis", redistest.Start(t).URL())
	admin, _ := logIn(t, first, alice)
	admin.want(first+"/admin/sign-out?user=%3Cb%3E", nil, 200, "Sign out &lt;b&gt; everywhere?")
	admin.want(first+"/admin/sign-out?user=alice", nil, 200, "That is you")
	admin.want(first+"/admin/sign-out", url.Values{"user": {"alice"}}, 200, `name="next" value="/admin"`)
	admin.want(first+"/admin/sign-out?user=bob", nil, 200, "<h1>Sign in</h1>")
}

func TestEveryPageHasItsOwnTitle(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t, "--redis", redistest.Start(t).URL())
	newClient(t).want(first+"/login", nil, 200, "<title>Sign in · ")
	c, _ := logIn(t, first, alice)
	c.want(first, nil, 200, "<title>Home · ")
	c.want(first+"/devices", nil, 200, "<title>Your devices · ")
	c.want(first+"/admin", nil, 200, "<title>Who is signed in · ")
	c.want(first+"/missing", nil, 404, "<title>No such page · ")
}
