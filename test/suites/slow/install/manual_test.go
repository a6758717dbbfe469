package install

import (
	"io"
	"net/http"
	"net/http/cookiejar"
	"regexp"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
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
	r := o.newReader(t)
	// The app is built first, as the wait for a server's first line is too short for a compiler.
	r.follow(t, strings.Replace(page, "$ go run .\n", "$ go build\n$ ./hello\n", 1))
	if len(r.instances) != 1 {
		t.Fatalf("the README started %d programs", len(r.instances))
	}
	said := regexp.MustCompile(`Open (\S+) and log in with (\S+)`).FindStringSubmatch(r.instances[0].Output())
	site, password := said[1], "password="+said[2]

	jar, err := cookiejar.New(nil)
	assert.OK(t, err)
	browser := http.Client{Jar: jar, Timeout: testenv.Patience}
	defer browser.CloseIdleConnections()
	testenv.Eventually(t, "the app to listen", func() bool {
		response, err := browser.Get(site)
		return err == nil && response.Body.Close() == nil
	})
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
		request, err := http.NewRequestWithContext(t.Context(), visit.method, site+visit.path, strings.NewReader(visit.form))
		assert.OK(t, err)
		request.Header = http.Header{"Accept": {"text/html"}, "Content-Type": {"application/x-www-form-urlencoded"}, "Sec-Fetch-Site": {visit.from}}
		response, err := browser.Do(request)
		assert.OK(t, err)
		body, err := io.ReadAll(response.Body)
		assert.OK(t, err)
		assert.OK(t, response.Body.Close())
		isHTML := strings.HasPrefix(response.Header.Get("Content-Type"), "text/html")
		if !strings.Contains(string(body), visit.want) || isHTML != (response.StatusCode == http.StatusOK) {
			t.Fatalf("%+v gave %s, %s: %s", visit, response.Status, response.Header.Get("Content-Type"), body)
		}
	}
	testenv.Eventually(t, "the logout handler", func() bool { return r.printed(farewell+"\n") == 1 })
	for _, seen := range []string{greeting, farewell} {
		if !strings.Contains(page, "`"+seen+"`") {
			t.Errorf("the README does not say that the reader sees %s", seen)
		}
	}
}
