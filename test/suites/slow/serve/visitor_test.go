//go:build unix

package serve

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

const ownersAddress, thiefsAddress = "127.0.0.1", "127.0.0.2"

// visitor is a user's browser at a [guarded] site.
type visitor struct {
	*webtest.Browser
	t    *testing.T
	user string
	// repeats counts the 307s that it has followed.
	repeats int
	// invitation has the headers of the last redirect that has asked it to register a device.
	invitation http.Header
}

// newVisitor follows any number of redirects within [testenv.Patience], as a 307 repeats while round trips are slow.
func newVisitor(t *testing.T, user, address string) *visitor {
	v := &visitor{Browser: webtest.NewBrowser(t), t: t, user: user}
	v.Client.Transport = loopbackFrom(address)
	stops := v.Client.CheckRedirect
	v.Client.CheckRedirect = func(next *http.Request, via []*http.Request) error {
		if path, _ := webtest.Invitation(next.Response.Header); path != "" {
			v.invitation = next.Response.Header
		}
		if next.Response.StatusCode != http.StatusTemporaryRedirect {
			return stops(next, nil)
		} else if v.repeats++; next.URL.Host != via[len(via)-1].URL.Host {
			return fmt.Errorf("a 307 leaves the site, for %s", next.URL)
		}
		return nil
	}
	return v
}

func (v *visitor) cookies(address string) []*http.Cookie {
	return v.Client.Jar.Cookies(assert.Must(url.Parse(address)))
}

func (v *visitor) setCookies(host string, cookies ...*http.Cookie) {
	v.Client.Jar.SetCookies(assert.Must(url.Parse(host)), cookies)
}

// thief returns a browser at another address, with a copy of the cookies for one host.
func (v *visitor) thief(host string) *visitor {
	thief := newVisitor(v.t, v.user, thiefsAddress)
	thief.setCookies(host, v.cookies(host)...)
	return thief
}

// marks returns the names of its marks for an address.
func (v *visitor) marks(address string) (names []string) {
	for _, c := range v.cookies(address) {
		if strings.HasPrefix(c.Name, "rollcall-mark.") {
			names = append(names, c.Name)
		}
	}
	return names
}

// wantApp ends the test unless the app has answered, has known the user, and has seen none of Rollcall's cookies.
func (v *visitor) wantApp(page webtest.Page) webtest.Page {
	v.t.Helper()
	if !strings.HasPrefix(page.Body, "app: ") || !strings.HasSuffix(page.Body, " Rollcall-User="+v.user) || strings.Contains(page.Body, "rollcall") {
		v.t.Fatalf("want the app for %s; %.200s says %d %.900s", v.user, page.URL, page.Status, page.Body)
	}
	return page
}

// untilMarked repeats a request, which must reach the app each time, until a 307 brings a new mark. It returns that request's page.
func (v *visitor) untilMarked(address string, send func() webtest.Page) (page webtest.Page) {
	v.t.Helper()
	testenv.Eventually(v.t, "a new mark", func() bool {
		had, repeats := v.marks(address), v.repeats
		page = v.wantApp(send())
		return v.repeats > repeats && slices.ContainsFunc(v.marks(address), func(name string) bool { return !slices.Contains(had, name) })
	})
	return page
}

// browse loads each address until it has got a new mark there, for some rounds. Three rounds take an interval or more.
func (v *visitor) browse(rounds int, addresses ...string) (last webtest.Page) {
	v.t.Helper()
	for range rounds {
		for _, address := range addresses {
			last = v.untilMarked(address, func() webtest.Page { return v.Get(address) })
		}
	}
	return last
}

// poll makes a script's request, which is never sent to log in.
func (v *visitor) poll(address string) webtest.Page {
	v.t.Helper()
	return v.Get(address, "Accept", "application/json")
}
