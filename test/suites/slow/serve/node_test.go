//go:build unix

package serve

import (
	"crypto/rand"
	"encoding/json"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// inExample returns a command to run in examples/node.
func inExample(t *testing.T, program string, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.Command(testenv.Program(t, program), args...)
	cmd.Dir = filepath.Join(testenv.Checkout(), "examples", "node")
	if _, err := os.Stat(filepath.Join(cmd.Dir, "node_modules", ".package-lock.json")); err != nil {
		testenv.Lacks(t, `"npm ci" has not been run in examples/node`)
	}
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "HOME=" + t.TempDir(), "npm_config_update_notifier=false"}
	return cmd
}

// outputOf runs a command that must succeed.
func outputOf(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	p := testenv.Start(t, cmd)
	if err := p.Wait(); err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, p.Output())
	}
	return p.Output()
}

// nodeExample is the running app of examples/node.
type nodeExample struct {
	t             *testing.T
	url, rollcall string
}

func startExample(t *testing.T, cmd *exec.Cmd, public, private, manager string) nodeExample {
	address := testenv.FreeAddress(t)
	cmd.Env = append(cmd.Env, "PORT="+strings.Split(address, ":")[1], "ROLLCALL_URL="+public, "ROLLCALL_PRIVATE_URL="+private, "ROLLCALL_MANAGER="+manager)
	e := nodeExample{t, "http://" + address, public}
	await(t, testenv.Start(t, cmd), e.url+"/login", http.StatusOK)
	return e
}

var (
	examplePasswords = map[string]string{"alice": "wonderland", "bob": "builder"}
	loginKey         = regexp.MustCompile(`name="key" value="([^"]+)"`)
	listedDevice     = regexp.MustCompile(`<li>(.*?) at 127\.0\.0\.1(.*?), last seen [^<]+<form[^>]+>\s*<input type="hidden" name="id" value="([^"]+)"`)
	historyRow       = regexp.MustCompile(`<tr><td>(.*?) at 127\.0\.0\.1<td>.*<td>(.*)`)
)

const loginPage, devicesPage = "<h1>Log in</h1>", "<h1>Your devices</h1>"

// post sends a form from one of the app's own pages.
func (e nodeExample) post(b *webtest.Browser, path string, form url.Values, headers ...string) webtest.Page {
	return b.Post(e.url+path, form, append(headers, "Origin", e.url, "Sec-Fetch-Site", "same-origin")...)
}

// loginForm fetches the form, and fills it in.
func (e nodeExample) loginForm(name string) url.Values {
	page := webtest.NewBrowser(e.t).Get(e.url+"/").Want(http.StatusOK, loginPage)
	return url.Values{"key": {loginKey.FindStringSubmatch(page.Body)[1]}, "name": {name}, "password": {examplePasswords[name]}}
}

func (e nodeExample) logIn(form url.Values, userAgent string) *webtest.Browser {
	e.t.Helper()
	b := webtest.NewBrowser(e.t)
	e.post(b, "/login", form, "User-Agent", userAgent).Want(http.StatusOK, "Hello, "+form.Get("name"))
	return b
}

// wantDevices checks the list of devices, and returns their IDs.
func (e nodeExample) wantDevices(b *webtest.Browser, want string) (ids []string) {
	e.t.Helper()
	var names []string
	for _, m := range listedDevice.FindAllStringSubmatch(b.Get(e.url+"/").Want(http.StatusOK, devicesPage).Body, -1) {
		names, ids = append(names, m[1]+m[2]), append(ids, m[3])
	}
	if got := strings.Join(names, ", "); got != want {
		e.t.Fatalf("the devices are %q, want %q", got, want)
	}
	return ids
}

func (e nodeExample) awaitHistory(b *webtest.Browser, want string) {
	e.t.Helper()
	var got string
	defer func() { assert.Equal(e.t, "the history", got, want) }()
	testenv.Eventually(e.t, "the history", func() bool {
		var rows []string
		for _, m := range historyRow.FindAllStringSubmatch(b.Get(e.url+"/history").Want(http.StatusOK, "<h1>History</h1>").Body, -1) {
			rows = append(rows, m[1]+": "+m[2])
		}
		got = strings.Join(rows, ", ")
		return got == want
	})
}

func (e nodeExample) runPhone() {
	e.t.Helper()
	cmd := inExample(e.t, "node", "phone.js")
	cmd.Env = append(cmd.Env, "APP_URL="+e.url, "ROLLCALL_URL="+e.rollcall)
	want := regexp.MustCompile(`^Logged in\.\nRefreshed\.\nThe API says: \{"sub":"alice",.*\}\nLogged out\.\nThe refresh token no longer works\.\n$`)
	if got := outputOf(e.t, cmd); !want.MatchString(got) {
		e.t.Errorf("phone.js printed:\n%s", got)
	}
}

// tablet is an app that stays logged in, unlike phone.js.
type tablet struct {
	nodeExample
	Access  string `json:"access_token"`
	Refresh string `json:"refresh_token"`
}

func (e nodeExample) logTabletIn() *tablet {
	a := &tablet{nodeExample: e}
	page := webtest.NewBrowser(e.t).Post(e.url+"/api/login", url.Values{"name": {"alice"}, "password": {"wonderland"}, "device": {"Tablet"}, "key": {rand.Text()}})
	assert.OK(e.t, json.Unmarshal([]byte(page.Want(http.StatusOK, "refresh_token").Body), a))
	return a
}

func (a *tablet) callAPI() webtest.Page {
	return webtest.Send(a.t, http.MethodGet, a.url+"/api/me", "", "Authorization", "Bearer "+a.Access)
}

func (a *tablet) refresh() webtest.Page {
	page := webtest.NewBrowser(a.t).Post(a.rollcall+"/.rollcall/token", url.Values{"grant_type": {"refresh_token"}, "refresh_token": {a.Refresh}})
	assert.OK(a.t, json.Unmarshal([]byte(page.Body), a))
	return page
}

func TestTheNodeExampleFitsTheOpenAPIDocument(t *testing.T) {
	t.Parallel()
	outputOf(t, inExample(t, "npm", "run", "check")) // "npm run generate" renews stale types
}

func TestTheNodeExampleRunsOnServeDev(t *testing.T) {
	t.Parallel()
	start := inExample(t, "npm", "start")
	// The helper wants a Redis, and the empty variable hides it from the command.
	dev := startServe(t, redistest.Start(t), []string{"ROLLCALL_REDIS="}, "--dev")
	var printed []string
	dev.Await(t, "the manager's secret", func() bool {
		printed = regexp.MustCompile(`export ROLLCALL_MANAGER=(\S+)\n`).FindStringSubmatch(dev.Output())
		return printed != nil
	})
	e := startExample(t, start, "http://"+dev.listen, "http://"+dev.private, printed[1])
	laptop := e.logIn(e.loginForm("alice"), "Laptop")
	e.runPhone()
	e.awaitHistory(laptop, "Phone: logout, Laptop: ")
}

func TestTheNodeExampleOnTwoReplicas(t *testing.T) {
	t.Parallel()
	start := inExample(t, "node", "app.js")
	rollcall := startPair(t, redistest.Start(t))
	e := startExample(t, start, rollcall.public, rollcall.private, managerCredentials)
	const markup, escaped = `<b id="x">&'`, "&#60;b id=&#34;x&#34;&#62;&#38;&#39;"

	// A form that is sent twice makes one device.
	form := e.loginForm("alice")
	e.logIn(form, "Laptop")
	laptop := e.logIn(form, "Laptop")
	e.wantDevices(laptop, "Laptop (this device)")
	kiosk, tab, bob := e.logIn(e.loginForm("alice"), markup), e.logTabletIn(), e.logIn(e.loginForm("bob"), "Desktop")
	e.refusesBadRequests(laptop)
	ids := e.wantDevices(laptop, "Tablet, "+escaped+", Laptop (this device)")

	// Only its own user signs a device out.
	for _, id := range []string{ids[1], "", "..", "../users/alice/conversations"} {
		e.post(bob, "/sign-out", url.Values{"id": {id}}).Want(http.StatusOK, "Hello, bob")
	}
	kiosk.Get(e.url+"/").Want(http.StatusOK, devicesPage)
	e.post(laptop, "/sign-out", url.Values{"id": {ids[1]}}).Want(http.StatusOK, devicesPage)
	for range rollcall.replicas {
		kiosk.Get(e.url+"/").Want(http.StatusOK, loginPage)
	}

	e.runPhone()
	tab.refresh().Want(http.StatusOK, "access_token")
	tab.callAPI().Want(http.StatusOK, `"sub":"alice"`)
	e.wantDevices(laptop, "Tablet, Laptop (this device)")

	// An outage logs nobody out.
	for _, r := range rollcall.replicas {
		r.Kill()
	}
	e.wantUnavailable(laptop, tab)
	e.post(webtest.NewBrowser(t), "/login", form).Want(http.StatusServiceUnavailable, "try again")
	rollcall.replace(0)
	rollcall.replace(1)
	tab.callAPI().Want(http.StatusOK, `"sub":"alice"`)

	e.post(laptop, "/sign-out-everywhere", nil).Want(http.StatusOK, loginPage)
	for range rollcall.replicas {
		laptop.Get(e.url+"/history").Want(http.StatusOK, loginPage)
		tab.callAPI().Want(http.StatusUnauthorized, "")
		tab.refresh().Want(http.StatusBadRequest, "invalid_grant")
	}
	e.wantDevices(bob, "Desktop (this device)")

	// The first form, sent once more, does not bring its login back.
	laptop = e.logIn(form, "Again")
	e.awaitHistory(laptop, "Again: , Phone: logout, Tablet: signed out everywhere, "+escaped+": signed out, Laptop: signed out everywhere")

	// A browser's new login ends the one that it had.
	e.post(bob, "/login", e.loginForm("bob"), "User-Agent", "Upgraded").Want(http.StatusOK, devicesPage)
	own := e.wantDevices(bob, "Upgraded (this device)")
	e.post(bob, "/sign-out", url.Values{"id": own}).Want(http.StatusOK, loginPage)

	e.post(laptop, "/logout", nil).Want(http.StatusOK, loginPage)
	laptop = e.logIn(e.loginForm("alice"), "Last")
	e.awaitHistory(laptop, "Last: , Again: logout, Phone: logout, Tablet: signed out everywhere, "+escaped+": signed out, Laptop: signed out everywhere")

	// An outage of Redis does not look like a logout either.
	tab = e.logTabletIn()
	rollcall.args = append(rollcall.args, "--timeout", "2s") // a replica tries for that long before it gives 503
	rollcall.replace(0)
	rollcall.replace(1)
	rollcall.redis.Kill()
	e.wantUnavailable(laptop, tab)
}

func (e nodeExample) refusesBadRequests(alice *webtest.Browser) {
	for _, name := range []string{"alice", "nobody"} {
		e.post(alice, "/login", url.Values{"name": {name}, "password": {"builder"}}).Want(http.StatusForbidden, "Wrong name or password.")
	}
	alice.Post(e.url+"/api/login", url.Values{"name": {"alice"}}).Want(http.StatusForbidden, "wrong name or password")
	alice.Get(e.url+"/api/me").Want(http.StatusUnauthorized, "") // the API takes no cookie
	e.post(alice, "/login", url.Values{"name": {strings.Repeat("a", 5000)}}).Want(http.StatusRequestEntityTooLarge, "too long")
	form := e.loginForm("bob")
	for _, path := range []string{"/login", "/logout", "/sign-out", "/sign-out-everywhere"} {
		for _, headers := range [][]string{nil, {"Origin", "null"}, {"Origin", "http://other.example"}, {"Sec-Fetch-Site", "same-site"}} {
			alice.Post(e.url+path, form, headers...).Want(http.StatusForbidden, "another site")
		}
	}
}

func (e nodeExample) wantUnavailable(b *webtest.Browser, a *tablet) {
	e.t.Helper()
	b.Get(e.url+"/").Want(http.StatusServiceUnavailable, "try again")
	a.callAPI().Want(http.StatusServiceUnavailable, "try again")
}
