//go:build unix

package examples

import (
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestALoginOnOneInstanceIsKnownOnTheOther(t *testing.T) {
	t.Parallel()
	first, second, process := startPortal(t)
	c := newClient(t)
	c.Get(first+"/devices").Want(200, `name="next" value="/devices"`)
	c.Post(first+"/login", url.Values{"name": {"<alice>"}, "password": {"wrong"}}).Want(403, `value="&lt;alice&gt;"`)
	c.Post(first+"/login?next=/devices", alice).Want(200, "This device")
	c.Post(first+"/login?next=//elsewhere.example", alice).Want(200, "Hello, alice")
	c.Post(first+"/note", url.Values{"note": {"<b>milk"}}).Want(200, "Instance 1 served")
	c.Post(first+"/note", url.Values{"note": {strings.Repeat("x", 65<<10)}}).Want(400, "Nothing was changed")
	c.Get(second).Want(200, `value="&lt;b&gt;milk"`)
	c.Get(second+"/missing").Want(404, "No such page")

	c.Post(second+"/logout", url.Values{}).Want(200, "<h1>Sign in</h1>")
	c.Get(first).Want(200, "<h1>Sign in</h1>")
	testenv.Eventually(t, "the listener's logout", func() bool { return strings.Contains(process.Output(), "reason=logout") })
	c.Get(first+"/metrics").Want(200, "rollcall_")
}

func TestRememberMeLastsThirtyDays(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t)
	newClient(t).Post(first+"/login", url.Values{"name": {"bob"}, "password": {"builder"}, "remember": {"on"}}).Want(200, "in 30 days")
}

func TestOnlyAnAdminReachesTheAdminPage(t *testing.T) {
	t.Parallel()
	first, second, _ := startPortal(t)
	admin, _ := logIn(t, first, alice)
	user, _ := logIn(t, first, bob)
	user.Get(second+"/admin").Want(403, "For administrators only")
	user.Post(second+"/admin/sign-out", url.Values{"user": {"alice"}}).Want(403, "")
	newClient(t).Post(second+"/admin/sign-out", url.Values{"user": {"alice"}}).Want(401, "")

	admin.Get(second+"/admin").Want(200, "<strong>bob</strong>")
	admin.Post(second+"/admin/sign-out", url.Values{"user": {"bob"}}).Want(200, "<strong>alice</strong>")
	user.Get(first).Want(200, "You were signed out. This sign-in was ended from elsewhere by alice.")
}

func TestSignOutOneDeviceAndThenTheOthers(t *testing.T) {
	t.Parallel()
	first, second, _ := startPortal(t, "--redis", redistest.Start(t).URL())
	laptop, _ := logIn(t, first, alice)
	phone, phoneID := logIn(t, first, alice)
	tablet, _ := logIn(t, first, alice)
	stranger, _ := logIn(t, first, bob)

	stranger.Post(second+"/devices/sign-out", url.Values{"id": {phoneID}}).Want(200, "")
	phone.Get(first).Want(200, "Hello, alice")

	stream, err := phone.Client.Get(first + "/events?conversation=" + phoneID)
	if err != nil {
		t.Fatal(err)
	}
	defer stream.Body.Close()
	laptop.Post(second+"/devices/sign-out", url.Values{"id": {phoneID}}).Want(200, "")
	const event = "event: signed-out\ndata: This sign-in was ended from elsewhere by alice."
	if said, err := io.ReadAll(stream.Body); !strings.Contains(string(said), event) {
		t.Errorf("the stream said %q, %v", said, err)
	}
	phone.Get(first+"/events?conversation="+phoneID).Want(200, event)
	tablet.Get(first+"/events?conversation="+phoneID).Want(200, "A newer sign-in")
	tablet.Get(first).Want(200, "Hello, alice")

	laptop.Post(second+"/devices/sign-out-others", url.Values{}).Want(200, "This device")
	tablet.Get(first).Want(200, "You were signed out")
	stranger.Get(first).Want(200, "Hello, bob")
}

func TestAFormFromAnotherSiteIsRefused(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t)
	c, _ := logIn(t, first, alice)
	for _, path := range []string{"/login", "/logout", "/devices/sign-out-others"} {
		c.Post(first+path, bob, "Sec-Fetch-Site", "cross-site").Want(http.StatusForbidden, "That came from another site")
	}
	c.Get(first).Want(200, "Hello, alice")
}

func configWithSingleLogin(t *testing.T) string {
	dir := t.TempDir()
	assert.OK(t, os.CopyFS(dir, os.DirFS(demoConfig)))
	assert.OK(t, os.WriteFile(filepath.Join(dir, "login.conf"), []byte("portal { default required singleLogin=yes; };"), 0o600))
	return dir
}

func TestTheConfigFileDecidesTheChain(t *testing.T) {
	t.Parallel()
	first, second, _ := startPortal(t, "--config", configWithSingleLogin(t))
	logIn(t, first, bob)
	newClient(t).Post(second+"/login", bob).Want(403, "You are signed in on another device")
}

func TestAnOutageOfRedisSignsNobodyOut(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	first, _, _ := startPortal(t, "--redis", server.URL(), "--timeout", "2s")
	c, _ := logIn(t, first, alice)
	server.Pause(t)
	c.Get(first).Want(503, "You have not been signed out")
	c.Get(first+"/static/portal.css").Want(200, "")
	server.Resume(t)
	testenv.Eventually(t, "the portal to recover", func() bool {
		page, err := c.Try(http.MethodGet, first, "")
		return err == nil && page.Status == http.StatusOK
	})
	c.Get(first).Want(200, "Hello, alice")
}

func TestASignedOutUserIsToldWhoDidItAndFindsItUnderActivity(t *testing.T) {
	t.Parallel()
	first, second, p := startPortal(t, "--redis", redistest.Start(t).URL())
	admin, _ := logIn(t, first, alice)
	user, id := logIn(t, first, bob)
	user.Get(second, "User-Agent", `"><script>agent</script>`).Want(200, "Hello, bob")
	const reason, escaped = "<script>note</script>\nevent: forged", "&lt;script&gt;note&lt;/script&gt;"
	admin.Post(second+"/admin/sign-out", url.Values{"user": {"bob"}, "reason": {strings.Repeat("x", 2000)}}).Want(400, "")
	admin.Post(second+"/admin/sign-out", url.Values{"user": {"bob"}, "reason": {reason}}).Want(200, "signed out everywhere")

	user.Get(first+"/events?conversation="+id).Want(200, "by alice: <script>note</script> event: forged\n\n")
	user.Get(first).Want(200, "ended from elsewhere by alice: "+escaped)
	user.Post(first+"/login", bob).Want(200, "Hello, bob")
	page := user.Get(second+"/activity").Want(200, "Ended from elsewhere by <bdi>alice</bdi>").Want(200, escaped).Want(200, "&lt;script&gt;agent").Want(200, "This device")
	assert.Equal(t, "the page has a user's markup", strings.Contains(page.Body, "<script>"), false)
	p.Await(t, "the log", func() bool {
		return strings.Contains(p.Output(), `by=alice note="<script>note</script>\nevent: forged"`)
	})
}
