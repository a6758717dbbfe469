package format3_test

import (
	"crypto"
	"crypto/x509"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// browse has the jars take turns for several intervals, each at its site. All must be served.
func (f *fixture) browse(t *testing.T, m *httpsession.Manager, conversation string, sites map[string]string) {
	t.Helper()
	for step := range 12 {
		f.after(time.Duration(step) * marking.DetectTheft / 2)
		for jar, target := range sites {
			assert.Equal(t, fmt.Sprint(jar, " at step ", step), visit(m, f.jars[jar], target), served(f.id(conversation)))
		}
	}
}

// caught checks that a jar is taken for a copy.
func caught(t *testing.T, m *httpsession.Manager, jar webtest.Jar, target string) {
	t.Helper()
	assert.Equal(t, "the copy's request", visit(m, jar, target), sentBack)
	assert.Equal(t, "its repeat", visit(m, jar, target), outcome{status: http.StatusOK, ended: registry.ReasonStolen})
}

func TestABrowserGoesOnWithItsMarks(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a := f.app(web)
		m, stored := a.sessions(marking), maps.Clone(f.jars["marked"])
		a.refuses(t, "marked", registry.ErrRetired)
		f.browse(t, m, "marked", map[string]string{"marked": site})
		caught(t, m, stored, site)
	})
}

func TestAnEarlierCopyOfTheMarksIsCaught(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		caught(t, f.app(web).sessions(marking), f.jars["marked copy"], site)
	})
}

func TestARememberedLoginKeepsItsCookiesLife(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		m, jar := f.app(web).sessions(httpsession.Config{}), f.jars["remembered"]
		w := serve(m, jar, jar.Request(site), func(w http.ResponseWriter, r *http.Request) { assert.OK(t, m.Rotate(w, r, 0)) })
		if !slices.ContainsFunc(webtest.Cookies(w), func(c *http.Cookie) bool { return c.MaxAge > 29*24*60*60 }) {
			t.Errorf("a rotation set %q, want a cookie for 30 days", w.Header()["Set-Cookie"])
		}
	})
}

func TestASecondHostKeepsItsOwnMarks(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		m, stored := f.app(web).sessions(marking), maps.Clone(f.jars["shared there"])
		f.browse(t, m, "shared", map[string]string{"shared": site, "shared there": otherSite})
		caught(t, m, stored, otherSite)
	})
}

func TestAnExemptLoginGetsNoMarks(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a := f.app(web)
		f.browse(t, a.sessions(marking), "exempt", map[string]string{"exempt": site, "exempt there": otherSite})
		for name := range f.jars["exempt"] {
			assert.Equal(t, "whether "+name+" is a mark", strings.Contains(name, "-mark."), false)
		}
		f.intact(t, "exempt", a.get(t, "exempt"))
	})
}

func TestABoundLoginNeedsItsDevice(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		m, jar := f.app(web).sessions(binding), f.jars["bound"]
		unproved := maps.Clone(jar)
		delete(unproved, loginCookie+"-device")
		assert.Equal(t, "a request without the proof", visit(m, unproved, site), sentBack)
		assert.Equal(t, "a request with it", visit(m, jar, site), served(f.id("bound")))

		f.after(10 * time.Minute)
		assert.Equal(t, "a request after the proof's time", visit(m, jar, site), sentBack)
		device := webtest.NewDevice()
		device.Session, device.RefreshPath = f.notes["device session"], f.notes["device path"]
		stranger := *device
		assert.Equal(t, "a refresh with another key", stranger.Refresh(poster(m, jar)), http.StatusBadRequest)
		device.Key = assert.Must(x509.ParsePKCS8PrivateKey([]byte(f.notes["device key"]))).(crypto.Signer)
		assert.Equal(t, "a refresh", device.Refresh(poster(m, jar)), http.StatusOK)
		assert.Equal(t, "a request with the new proof", visit(m, jar, site), served(f.id("bound")))
	})
}

func TestALoginFromAnotherSiteIsStillInvitedToRegister(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		m, jar := f.app(web).sessions(binding), f.jars["invited"]
		w := serve(m, jar, jar.Request(site), func(http.ResponseWriter, *http.Request) {})
		assert.Equal(t, "the registration", webtest.NewDevice().Register(w.Header(), poster(m, jar)), http.StatusOK)
	})
}

func TestAServiceTokenWorksWithoutTheBrowser(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a := f.app(web)
		m, jar := a.sessions(marking), f.jars["marked"]
		f.intact(t, "marked", a.get(t, "service"))
		var again registry.Token
		serve(m, jar, jar.Request(site), func(w http.ResponseWriter, r *http.Request) { again = assert.Must(m.ServiceToken(w, r)) })
		assert.Equal(t, "the token of the same period", string(again), string(f.token("service")))
		f.after(5 * time.Minute)
		a.refuses(t, "service", registry.ErrNotFound)
	})
}
