package frameworks

import (
	"net/http"
	"net/url"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/alicebob/miniredis/v2"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func TestTheRecipesAnswerAlike(t *testing.T) {
	for _, framework := range []string{"gin", "echo", "fiber"} {
		t.Run(framework, func(t *testing.T) {
			bin := t.TempDir()
			assert.OK(t, testenv.Build(bin, "examples", "./"+framework))
			program := filepath.Join(bin, framework)
			redis := miniredis.RunT(t)
			site := start(t, program, "--redis", "redis://"+redis.Addr()+"?read_timeout="+testenv.Patience.String())
			t.Run("login and logout", func(t *testing.T) { loginAndLogout(t, site) })
			t.Run("guards", func(t *testing.T) { guards(t, site) })
			t.Run("a browser's pages", func(t *testing.T) { pages(t, site) })
			t.Run("a double click", func(t *testing.T) { doubleClick(t, site) })
			t.Run("an outage", func(t *testing.T) { outage(t, site, redis) })
			t.Run("the embedded Redis", func(t *testing.T) {
				loggedIn(t, start(t, program), "bob").expect("GET /account", "", http.StatusOK, "Hello, bob.")
			})
		})
	}
}

func loginAndLogout(t *testing.T, site string) {
	b := newVisitor(t, site)
	b.expect("GET /", "", http.StatusOK, "Hello, visitor.")
	loginPage := b.expect("GET /account?tab=2", "", http.StatusSeeOther, "").Header.Get("Location")
	assert.Equal(t, "the login page", loginPage, "/login?next=%2Faccount%3Ftab%3D2")
	assert.Equal(t, "its type", b.expect("GET "+loginPage, "", http.StatusOK, "<form").Header.Get("Content-Type")[:9], "text/html")
	b.expect("POST "+loginPage, "name=bob&password=guess", http.StatusUnauthorized, "Wrong name or password.")

	login := b.expect("POST "+loginPage, "name=bob&password=secret", http.StatusSeeOther, "").Header
	assert.Equal(t, "the way back", login.Get("Location"), "/account?tab=2")
	assert.Equal(t, "caching", login.Get("Cache-Control"), "no-store")
	cookie, err := http.ParseSetCookie(login.Get("Set-Cookie"))
	assert.OK(t, err)
	assert.Equal(t, "HttpOnly and Lax", cookie.HttpOnly && cookie.SameSite == http.SameSiteLaxMode, true)
	b.expect("GET /", "", http.StatusOK, "Hello, bob.")
	b.expect("POST /logout", "", http.StatusForbidden, "cross-origin", "Sec-Fetch-Site", "cross-site")
	b.expect("GET /account", "", http.StatusOK, "Hello, bob.")

	deleted, err := http.ParseSetCookie(b.expect("POST /logout", "", http.StatusOK, "Hello, visitor.").Header.Get("Set-Cookie"))
	assert.OK(t, err)
	assert.Equal(t, "the cookie is deleted", deleted.Name == cookie.Name && deleted.MaxAge < 0, true)
	b.expect("GET /account", "", http.StatusSeeOther, "", "Cookie", cookie.Name+"="+cookie.Value)
}

func guards(t *testing.T, site string) {
	visitor, alice, bob := newVisitor(t, site), loggedIn(t, site, "alice"), loggedIn(t, site, "bob")
	visitor.expect("GET /account", "", http.StatusUnauthorized, "Unauthorized", "Sec-Fetch-Mode", "cors")
	visitor.expect("POST /admin/sign-out/alice", "", http.StatusUnauthorized, "Unauthorized")
	bob.expect("POST /admin/sign-out/alice", "", http.StatusForbidden, "Forbidden")
	// Had the handler run after a refusal, alice would be signed out.
	alice.expect("POST /admin/sign-out/bob", "", http.StatusOK, "Conversations ended: 1")
	bob.expect("GET /account", "", http.StatusSeeOther, "")
}

func pages(t *testing.T, site string) {
	b := loggedIn(t, site, "bob")
	caching := func(request string) string {
		return strings.Join(b.expect(request, "", http.StatusOK, "Hello").Header.Values("Cache-Control"), ", ")
	}
	assert.Equal(t, "an open page", caching("GET /"), "private")
	assert.Equal(t, "a guarded page", strings.HasSuffix(caching("GET /account"), "no-store"), true)
	form := func() string {
		return "rollcall_for=" + regexp.MustCompile(`name="rollcall_for" value="([^"]+)"`).FindStringSubmatch(b.expect("GET /", "", http.StatusOK, "hidden").Body)[1]
	}
	bobs := form()
	b.expect("POST /login", "password=secret&name=alice&"+bobs, http.StatusSeeOther, "") // the handler still gets the form
	b.expect("POST /admin/sign-out/nobody", bobs, http.StatusConflict, "Conflict")
	b.expect("POST /admin/sign-out/nobody", form(), http.StatusOK, "Conversations ended: 0")

	address := assert.Must(url.Parse(site))
	b.Client.Jar.SetCookies(address, []*http.Cookie{{Name: "rollcall", MaxAge: -1}}) // as a late answer to a logout does
	b.expect("GET /account", "", http.StatusOK, "Hello, alice.", "Accept", "text/html")
	b.expect("POST /logout", "", http.StatusOK, "visitor")
	assert.Equal(t, "cookies after a logout", len(b.Client.Jar.Cookies(address)), 0)
}

func doubleClick(t *testing.T, site string) {
	page := newVisitor(t, site).expect("GET /login", "", http.StatusOK, "hidden").Body
	field := regexp.MustCompile(`type="hidden" name="(\w+)" value="(\w+)"`).FindStringSubmatch(page)
	for range 2 { // the second click has not got the first one's cookie
		newVisitor(t, site).expect("POST /login", "name=bob&password=secret&"+field[1]+"="+field[2], http.StatusSeeOther, "")
	}
	loggedIn(t, site, "alice").expect("POST /admin/sign-out/bob", "", http.StatusOK, "Conversations ended: 1")
}

func outage(t *testing.T, site string, redis *miniredis.Miniredis) {
	visitor, alice := newVisitor(t, site), loggedIn(t, site, "alice")
	redis.SetError("ERR unavailable")
	for _, request := range []string{"GET /", "GET /account", "POST /logout"} {
		assert.Equal(t, "the whole page", alice.expect(request, "", http.StatusServiceUnavailable, "").Body, "Service Unavailable\n")
	}
	visitor.expect("GET /", "", http.StatusOK, "Hello, visitor.")
	visitor.expect("POST /login", "name=bob&password=secret", http.StatusServiceUnavailable, "")
	redis.SetError("")
	alice.expect("GET /account", "", http.StatusOK, "Hello, alice.")
}

// start runs a program until the test ends, and returns its URL.
func start(t *testing.T, program string, args ...string) string {
	address := testenv.FreeAddress(t)
	p := testenv.Start(t, exec.Command(program, append(args, "--listen", address, "--timeout", testenv.Patience.String())...))
	t.Cleanup(func() {
		if t.Failed() || strings.Contains(p.Output(), "DATA RACE") {
			t.Errorf("the program's output:\n%s", p.Output())
		}
	})
	p.Await(t, address, func() bool { return testenv.Listens(address) })
	return "http://" + address
}

// visitor is a browser on one site, which follows no redirect.
type visitor struct {
	*webtest.Browser
	t    *testing.T
	site string
}

func newVisitor(t *testing.T, site string) visitor {
	return visitor{webtest.NewBrowser(t).NoRedirects(), t, site}
}

// expect sends a request such as "GET /", with headers in pairs, and wants a status and a part of the body.
func (b visitor) expect(request, form string, status int, text string, headers ...string) webtest.Page {
	b.t.Helper()
	method, path, _ := strings.Cut(request, " ")
	if form != "" {
		headers = append(headers, "Content-Type", webtest.FormType)
	}
	return b.Send(method, b.site+path, form, headers...).Want(status, text)
}

func loggedIn(t *testing.T, site, name string) visitor {
	t.Helper()
	b := newVisitor(t, site)
	b.expect("POST /login", "password=secret&name="+name, http.StatusSeeOther, "")
	return b
}
