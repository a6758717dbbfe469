package install

import (
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func (o outside) followTutorial(t *testing.T) {
	testenv.Program(t, "curl")
	testenv.Program(t, "redis-server")
	r := o.newReader(t)
	r.follow(t, readPage(t, "docs/tutorial.md"))
	if len(r.servers) != 4 || len(r.announced) != 2 {
		t.Errorf("the tutorial has three instances, a Redis and two logouts, but the reader saw %d servers and %q", len(r.servers), r.announced)
	}
	for _, logout := range r.announced {
		if n := r.printed(logout); n != 1 {
			t.Errorf("%q was printed %d times", logout, n)
		}
	}
}

func (o outside) followReadme(t *testing.T) {
	_, page, _ := strings.Cut(readPage(t, "README.md"), "\n## A whole app\n")
	page, _, _ = strings.Cut(page, "\n## ") // a test of the command follows the next section
	r := o.newReader(t)
	// The app is built first, as the wait for a server's first line is too short for a compiler.
	r.follow(t, strings.Replace(page, "$ go run .\n", "$ go build\n$ ./hello\n", 1))
	if len(r.instances) != 1 {
		t.Fatalf("the README started %d programs", len(r.instances))
	}
	for _, found := range unwantedIn(t, r.shell) {
		t.Errorf("in the app's module graph, %s requires %s", found.by, found.of)
	}
	said := regexp.MustCompile(`Open (\S+) and log in with (\S+)`).FindStringSubmatch(r.instances[0].Output())
	site, password := said[1], "password="+said[2]

	browser := webtest.NewBrowser(t)
	r.instances[0].Await(t, "the app to listen", func() bool { return assert.ErrorOf(browser.Try(http.MethodGet, site, "")) == nil })
	const form, greeting, farewell = `name="password"`, "Hello, alice.", `"alice" has left: logout`
	for _, visit := range []struct{ method, path, form, from, want string }{
		{http.MethodGet, "/", "", "none", form},
		{http.MethodPost, "/login", "password=guess", "same-origin", "Wrong password."},
		{http.MethodPost, "/login", "", "same-origin", "Wrong password."},
		{http.MethodPost, "/login", password, "cross-site", "cross-origin request"},
		{http.MethodGet, "/", "", "none", form},
		{http.MethodPost, "/login", password, "same-origin", greeting},
		{http.MethodPost, "/logout", "", "cross-site", "cross-origin request"},
		{http.MethodGet, "/", "", "none", greeting},
		{http.MethodPost, "/logout", "", "same-origin", form},
	} {
		got := browser.Send(visit.method, site+visit.path, visit.form, "Accept", "text/html", "Content-Type", webtest.FormType, "Sec-Fetch-Site", visit.from)
		isHTML := strings.HasPrefix(got.Header.Get("Content-Type"), "text/html")
		if !strings.Contains(got.Body, visit.want) || isHTML != (got.Status == http.StatusOK) {
			t.Fatalf("%+v gave %d, %s: %s", visit, got.Status, got.Header.Get("Content-Type"), got.Body)
		}
	}
	testenv.Eventually(t, "the logout handler", func() bool { return r.printed(farewell+"\n") == 1 })
	for _, seen := range []string{greeting, farewell} {
		if !strings.Contains(page, "`"+seen+"`") {
			t.Errorf("the README does not say that the reader sees %s", seen)
		}
	}
}
