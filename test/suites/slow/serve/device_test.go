//go:build unix

package serve

import (
	"net/http"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/oidctest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// boundVisitor is a browser that has registered a key.
type boundVisitor struct {
	*visitor
	device *webtest.Device
	host   string
}

func (b boundVisitor) post(path string, headers ...string) (int, http.Header, string) {
	page := b.Send(http.MethodPost, b.host+path, "", headers...)
	return page.Status, page.Header, page.Body
}

// loseProof does what the cookie's Max-Age would.
func (b boundVisitor) loseProof(v *visitor) {
	v.setCookies(b.host, &http.Cookie{Name: b.device.Cookie, MaxAge: -1})
}

// bind logs a user in and registers a key. The callback has that value of Sec-Fetch-Site.
func (g guarded) bind(t *testing.T, site string) boundVisitor {
	b := boundVisitor{g.newUser(t), webtest.NewDevice(), g.home}
	b.StopAt = "/.rollcall/callback"
	callback := b.Submit(b.Get(g.home+"/"), oidctest.SignIn(b.user)).Header.Get("Location")
	b.wantApp(b.Get(callback, "Sec-Fetch-Site", site))
	assert.Equal(t, "a callback that is "+site+" invites", b.invitation != nil, site != "cross-site")
	b.wantApp(b.Get(g.home+"/next", "Sec-Fetch-Site", "same-origin"))
	if status := b.device.Register(b.invitation, b.post); status != http.StatusOK {
		t.Fatalf("the registration after a callback that is %s: status %d", site, status)
	}
	b.wantApp(b.Get(g.home + "/"))
	return b
}

func TestBindDeviceBehindEachProxy(t *testing.T) {
	t.Parallel()
	for proxy := range proxies {
		t.Run(proxy, func(t *testing.T) {
			t.Parallel()
			g := startGuarded(t, proxy, "--bind-device")
			g.bind(t, "same-site").outlastsACopy()
			owner := g.bind(t, "cross-site")
			owner.outlastsACopy()
			assert.Equal(t, "logouts", g.webhooks.String(), "")
			g.anOutageLosesNoKey(t, owner)
		})
	}
}

func (b boundVisitor) outlastsACopy() {
	thief := b.thief(b.host)
	b.loseProof(thief)
	thief.poll(b.host+"/").Want(http.StatusUnauthorized, "")
	thief.Get(b.host+"/").Want(http.StatusOK, `id="sign-in"`)
	otherKey := boundVisitor{thief, webtest.NewDevice(), b.host}
	otherKey.device.Session, otherKey.device.RefreshPath = b.device.Session, b.device.RefreshPath
	assert.Equal(b.t, "a refresh with another key", otherKey.device.Refresh(otherKey.post), http.StatusBadRequest)
	b.wantApp(b.poll(b.host + "/"))

	b.loseProof(b.visitor)
	b.poll(b.host+"/").Want(http.StatusUnauthorized, "")
	assert.Equal(b.t, "the owner's refresh", b.device.Refresh(b.post), http.StatusOK)
	b.wantApp(b.poll(b.host + "/"))
}

func (g guarded) anOutageLosesNoKey(t *testing.T, b boundVisitor) {
	for i := range g.rollcall.replicas {
		g.restart(i, "--timeout=2s") // a replica tries for that long before it gives 503
	}
	redis := g.rollcall.redis
	assert.OK(t, redis.Admin().Save(t.Context()).Err())
	redis.Kill()
	b.Get(g.home+"/").Want(http.StatusServiceUnavailable, "")
	b.loseProof(b.visitor)
	assert.Equal(t, "a refresh without Redis", b.device.Refresh(b.post), http.StatusServiceUnavailable)

	redis.Restart(t)
	testenv.Eventually(t, "a refresh", func() bool { return b.device.Refresh(b.post) != http.StatusServiceUnavailable })
	var page webtest.Page
	testenv.Eventually(t, "a page", func() bool {
		page = b.poll(g.home + "/")
		return page.Status != http.StatusServiceUnavailable
	})
	b.wantApp(page)
}
