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
	c.want(first+"/devices", nil, 200, `name="next" value="/devices"`)
	c.want(first+"/login", url.Values{"name": {"<alice>"}, "password": {"wrong"}}, 403, `value="&lt;alice&gt;"`)
	c.want(first+"/login?next=/devices", alice, 200, "This device")
	c.want(first+"/login?next=//elsewhere.example", alice, 200, "Hello, alice")
	c.want(first+"/note", url.Values{"note": {"<b>milk"}}, 200, "Instance 1 served")
	c.want(first+"/note", url.Values{"note": {strings.Repeat("x", 65<<10)}}, 400, "Nothing was changed")
	c.want(second, nil, 200, `value="&lt;b&gt;milk"`)
	c.want(second+"/missing", nil, 404, "No such page")

	c.want(second+"/logout", url.Values{}, 200, "<h1>Sign in</h1>")
	c.want(first, nil, 200, "<h1>Sign in</h1>")
	testenv.Eventually(t, "the listener's logout", func() bool { return strings.Contains(process.Output(), "reason=logout") })
	c.want(first+"/metrics", nil, 200, "rollcall_")
}

func TestRememberMeLastsThirtyDays(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t)
	newClient(t).want(first+"/login", url.Values{"name": {"bob"}, "password": {"builder"}, "remember": {"on"}}, 200, "in 30 days")
}

func TestOnlyAnAdminReachesTheAdminPage(t *testing.T) {
	t.Parallel()
	first, second, _ := startPortal(t)
	admin, _ := logIn(t, first, alice)
	user, _ := logIn(t, first, bob)
	user.want(second+"/admin", nil, 403, "For administrators only")
	user.want(second+"/admin/sign-out", url.Values{"user": {"alice"}}, 403, "")
	newClient(t).want(second+"/admin/sign-out", url.Values{"user": {"alice"}}, 401, "")

	admin.want(second+"/admin", nil, 200, "<strong>bob</strong>")
	admin.want(second+"/admin/sign-out", url.Values{"user": {"bob"}}, 200, "<strong>alice</strong>")
	user.want(first, nil, 200, "You were signed out. This sign-in was ended from another device")
}

func TestSignOutOneDeviceAndThenTheOthers(t *testing.T) {
	t.Parallel()
	first, second, _ := startPortal(t, "--redis", redistest.Start(t).URL())
	laptop, _ := logIn(t, first, alice)
	phone, phoneID := logIn(t, first, alice)
	tablet, _ := logIn(t, first, alice)
	stranger, _ := logIn(t, first, bob)

	stranger.want(second+"/devices/sign-out", url.Values{"id": {phoneID}}, 200, "")
	phone.want(first, nil, 200, "Hello, alice")

	stream, err := phone.Get(first + "/events?conversation=" + phoneID)
	if err != nil {
		t.Fatal(err)
	}
	defer stream.Body.Close()
	laptop.want(second+"/devices/sign-out", url.Values{"id": {phoneID}}, 200, "")
	const event = "event: signed-out\ndata: This sign-in was ended from another device"
	if said, err := io.ReadAll(stream.Body); !strings.Contains(string(said), event) {
		t.Errorf("the stream said %q, %v", said, err)
	}
	phone.want(first+"/events?conversation="+phoneID, nil, 200, event)
	tablet.want(first+"/events?conversation="+phoneID, nil, 200, "A newer sign-in")
	tablet.want(first, nil, 200, "Hello, alice")

	laptop.want(second+"/devices/sign-out-others", url.Values{}, 200, "This device")
	tablet.want(first, nil, 200, "You were signed out")
	stranger.want(first, nil, 200, "Hello, bob")
}

func TestAFormFromAnotherSiteIsRefused(t *testing.T) {
	t.Parallel()
	first, _, _ := startPortal(t)
	c, _ := logIn(t, first, alice)
	for _, path := range []string{"/login", "/logout", "/devices/sign-out-others"} {
		req, _ := http.NewRequest(http.MethodPost, first+path, strings.NewReader(bob.Encode()))
		req.Header = http.Header{"Sec-Fetch-Site": {"cross-site"}, "Content-Type": {"application/x-www-form-urlencoded"}}
		resp, err := c.Do(req)
		if err != nil {
			t.Fatal(err)
		}
		resp.Body.Close()
		if resp.StatusCode != http.StatusForbidden {
			t.Errorf("%s gave %d", path, resp.StatusCode)
		}
	}
	c.want(first, nil, 200, "Hello, alice")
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
	newClient(t).want(second+"/login", bob, 403, "You are signed in on another device")
}

func TestAnOutageOfRedisSignsNobodyOut(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	first, _, _ := startPortal(t, "--redis", server.URL(), "--timeout", "2s")
	c, _ := logIn(t, first, alice)
	server.Pause(t)
	c.want(first, nil, 503, "You have not been signed out")
	c.want(first+"/static/portal.css", nil, 200, "")
	server.Resume(t)
	testenv.Eventually(t, "the portal to recover", func() bool {
		resp, err := c.Get(first)
		return err == nil && resp.Body.Close() == nil && resp.StatusCode == http.StatusOK
	})
	c.want(first, nil, 200, "Hello, alice")
}
