package httpsession_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func (a *app) devicesOf(c *registry.Conversation) (devices []string) {
	for _, d := range assert.Must(a.other.PeekID(a.t.Context(), c.ID)).Trail().Devices {
		devices = append(devices, d.Address+"/"+d.UserAgent)
	}
	return devices
}

func from(r *http.Request, forwardedFor, agent string) *http.Request {
	r.Header.Set("X-Forwarded-For", forwardedFor)
	r.Header.Set("User-Agent", agent)
	return r
}

var behindProxy = httpsession.Config{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}}

func TestOneRequestFromANewDeviceIsRecordedByEveryDoor(t *testing.T) {
	cfg := behindProxy
	cfg.NoRenew = func(*http.Request) bool { return true }
	onBoth(t, cfg, func(t *testing.T, a *app) {
		j, c := a.browser(alice)
		gone, hangUp := context.WithCancel(t.Context())
		hangUp()
		webtest.Serve(a.Wrap(sayWho), from(j.Request("/"), "forged, 198.51.100.1", "wrap"))
		webtest.Serve(a.ForwardAuth(nil), from(j.Request("/"), "198.51.100.2", "forward"))
		webtest.Serve(a.Wrap(sayWho), from(j.Request("/"), "198.51.100.3", "wrap").WithContext(gone))
		webtest.Serve(a.Wrap(sayWho), from(webtest.Jar{}.Request("/"), "198.51.100.4", "no cookie"))
		assert.Equal(t, "the devices", fmt.Sprint(a.devicesOf(c)), "[192.0.2.1/ 198.51.100.1/wrap 198.51.100.2/forward 198.51.100.3/wrap]")
	})
}

func TestAKnownDeviceCostsNoCallAndAnUnrecordedOneIsNotServed(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	a := onRedis(t, behindProxy, server)
	j, _ := a.browser(alice)
	status := func(address string) int {
		return webtest.Serve(a.Wrap(sayWho), from(j.Request("/"), address, "phone")).Code
	}
	assert.Equal(t, "two new addresses", status("198.51.100.1")+status("198.51.100.2"), 2*http.StatusOK)
	assert.OK(t, server.Admin().Do(t.Context(), "acl", "setuser", "default", "-eval", "-evalsha").Err())
	assert.Equal(t, "the same again, with no script", status("198.51.100.1")+status("198.51.100.2"), 2*http.StatusOK)
	assert.Equal(t, "a third", status("198.51.100.3"), http.StatusServiceUnavailable)
}

func TestADeviceFunctionThatReadsTheFormLeavesTheBodyToTheHandler(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{Device: func(r *http.Request) registry.Device {
		return registry.Device{Name: r.PostFormValue("device"), Address: r.Header.Get("X-Forwarded-For")}
	}})
	j, c := a.browser(alice)
	a.serve(from(j.Form("/", "device=tv"), "198.51.100.1", ""), func(_ http.ResponseWriter, r *http.Request) {
		assert.Equal(t, "the body", string(assert.Must(io.ReadAll(r.Body))), "device=tv")
	})
	assert.Equal(t, "the devices", fmt.Sprint(a.devicesOf(c)), "[198.51.100.1/]")
}

func TestAnEndNamesTheRealUserWithoutTheAppsHelp(t *testing.T) {
	withAndWithoutWrap(t, httpsession.Config{}, func(t *testing.T, a *app) {
		endedBy := func(token registry.Token) string {
			cause, _ := registry.EndCause(assert.ErrorOf(a.other.Peek(t.Context(), token)))
			return cause.By
		}
		impersonate := func(j webtest.Jar) registry.Token {
			a.do(j, func(w http.ResponseWriter, r *http.Request) {
				assert.Must(a.Impersonate(w, r, identity.Identity{UserID: "bob"}))
			})
			return tokenIn(j)
		}
		j, _ := a.browser(alice)
		own, stopped := tokenIn(j), impersonate(j)
		a.do(j, func(w http.ResponseWriter, r *http.Request) { assert.Check(a.StopImpersonating(w, r)) })
		loggedOut := impersonate(j)
		a.do(j, a.logOut)
		for _, token := range []registry.Token{own, stopped, loggedOut} {
			assert.Equal(t, "who ended it", endedBy(token), "alice")
		}

		j, _ = a.browser(alice)
		stolen := assert.Must(a.other.Rotate(t.Context(), tokenIn(j), 0))
		a.do(j, a.logOut)
		assert.Equal(t, "who ended it by a retired token", endedBy(stolen), "alice")

		j = webtest.Jar{}
		var pending registry.Token
		a.do(j, func(w http.ResponseWriter, r *http.Request) { pending = assert.Must(a.BeginLogin(w, r, alice, 0)) })
		for range 5 {
			assert.Must(a.other.TryPending(t.Context(), pending))
		}
		a.do(j, a.logOut)
		cause, _ := registry.EndCause(assert.ErrorOf(a.other.PeekPending(t.Context(), pending)))
		assert.Equal(t, "who ended a pending login without tries", cause.By, "alice")
	})
}

func TestASignedOutClientIsToldWhoDidIt(t *testing.T) {
	onBoth(t, httpsession.Config{}, func(t *testing.T, a *app) {
		admin, _ := a.browser(identity.Identity{UserID: "admin"})
		j, _ := a.browser(alice)
		idle, _ := a.browser(identity.Identity{UserID: "bob"}, registry.WithTimeouts(time.Millisecond, 0))
		a.do(admin, func(w http.ResponseWriter, r *http.Request) { assert.Must(a.Impersonate(w, r, alice)) })
		a.do(admin, func(_ http.ResponseWriter, r *http.Request) {
			assert.Must(a.other.EndUser(registry.WithCause(r.Context(), registry.Cause{Note: "lost phone"}), "alice"))
		})
		a.pass(2 * time.Millisecond)
		told := func(j webtest.Jar) (text string) {
			a.do(j, func(_ http.ResponseWriter, r *http.Request) { text = fmt.Sprint(a.EndCause(r)) })
			return text
		}
		assert.Equal(t, "after a revocation", told(j), "{admin lost phone} true")
		assert.Equal(t, "after a deadline", told(idle), "{ } false")
	})
}
