package theft

import (
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

var binding, onlyBinding = httpsession.Config{DetectTheft: interval, BindDevice: true}, httpsession.Config{BindDevice: true}

func TestP11_ACopyOfABoundJarDiesWithinTenMinutes(t *testing.T) {
	onServerAndCluster(t, func(w *world) {
		owner := w.logInWithDevice(w.site(onlyBinding), "alice")
		owner.site = w.site(onlyBinding)
		thief, stolen := owner.copy(), owner.jar
		thief.wants(page, "alice")
		w.clock.Advance(10 * time.Minute)
		assert.Equal(w, "with a cookie that it keeps past its end", page.send(thief.site, thiefAddress, stolen).Code, http.StatusTemporaryRedirect)
		thief.isRefused(page)
		assert.Equal(w, "if it says that it could not refresh", thief.do(page.with("Secure-Session-Skipped", "unreachable")).Code, http.StatusServiceUnavailable)
		thief.device = &webtest.Device{Key: webtest.NewDevice().Key, Session: owner.device.Session, RefreshPath: owner.device.RefreshPath}
		assert.Equal(w, "with a key of its own", thief.device.Refresh(thief.postAsDevice), http.StatusBadRequest)

		w.browse(time.Hour, "alice", owner)
		owner.wants(post("/step-up"), "alice")
		owner.wants(post("/impersonate"), "customer")
		thief = owner.copy()
		w.browse(10*time.Minute, "customer", owner)
		thief.isRefused(page)
		owner.wants(post("/stop"), "alice")

		owner.do(post("/logout"))
		assert.Equal(w, "a refresh after the logout", owner.device.Refresh(owner.postAsDevice), http.StatusOK)
		assert.Equal(w, "the browser's session", owner.device.Session, "")
		assert.Equal(w, "the cookies", owner.jar.header(), "")
	})
}

func TestP11_ABoundConversationCannotBeDowngraded(t *testing.T) {
	onServerAndCluster(t, func(w *world) {
		s := w.site(httpsession.Config{BindDevice: true, Bearer: true})
		owner := &client{w: w, site: s, address: ownerAddress, device: webtest.NewDevice()}
		invitation := owner.once(post("/login?user=alice")).Header()
		owner.device.Register(invitation, owner.postAsDevice)
		owner.wants(page, "alice")
		mallory := w.logInWithDevice(s, "mallory")

		thief := owner.copy()
		thief.jar = append(thief.jar.without(isProof), cookie{name: proofCookie, value: mallory.jar.value(proofCookie)})
		thief.isRefused(page)
		thief.jar = thief.jar.without(isProof)
		for range 15 {
			answer := thief.do(page)
			path, _ := webtest.Invitation(answer.Header())
			assert.Equal(w, "without the proof", answer.Code, http.StatusUnauthorized)
			assert.Equal(w, "an invitation", path, "")
			assert.Equal(w, "a second key", webtest.NewDevice().Register(invitation, thief.postAsDevice), http.StatusBadRequest)
			w.clock.Advance(time.Minute)
		}
		thief.isRefused(page.with("Authorization", "Bearer "+string(owner.token())))
		owner.wants(page, "alice")
	})
}

func TestP11_ASignatureThatIsReplayedGainsNoTime(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	owner := w.logInWithDevice(w.site(onlyBinding), "alice")
	var overheard []string
	owner.device.Refresh(func(path string, headers ...string) (int, http.Header, string) {
		overheard = headers
		return owner.postAsDevice(path, headers...)
	})
	thief := owner.copy()
	var kept jar // past the cookie's end
	for range 10 {
		if status, _, _ := thief.postAsDevice(httpsession.DevicePath, overheard...); status == http.StatusOK {
			kept = thief.jar
		}
		w.clock.Advance(time.Minute)
	}
	assert.Equal(w, "a replay gave a proof", kept.value(proofCookie) != "", true)
	assert.Equal(w, "with the last proof", page.send(thief.site, thiefAddress, kept).Code, http.StatusTemporaryRedirect)
	thief.isRefused(page)
}

func TestP11_ALateRequestWithoutAProofIsSentBackAgain(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	owner := w.logInWithDevice(w.site(onlyBinding), "alice")
	owner.wants(page, "alice")
	late := owner.jar.without(isProof)
	late = late.after(page.send(owner.site, ownerAddress, late).Header(), w.clock.Now())
	assert.Equal(w, "a repeat at once", page.send(owner.site, ownerAddress, late).Code, http.StatusUnauthorized)
	w.clock.Advance(2 * time.Minute)
	assert.Equal(w, "a repeat that took minutes", page.send(owner.site, ownerAddress, late).Code, http.StatusTemporaryRedirect)
}

func TestP11_ARefreshChallengeRegistersNoKey(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	owner := w.logInWithDevice(w.site(onlyBinding), "alice")
	_, h, _ := owner.postAsDevice(httpsession.DevicePath, "Sec-Secure-Session-Id", owner.device.Session)
	status, _, _ := owner.postAsDevice(httpsession.DevicePath, "Secure-Session-Response", owner.device.Sign(strings.Split(h.Get("Secure-Session-Challenge"), `"`)[1], true))
	assert.Equal(w, "the status", status, http.StatusBadRequest)
	status, h, _ = owner.postAsDevice(httpsession.DevicePath, "Sec-Secure-Session-Id", string(owner.token().ID()))
	assert.Equal(w, "a challenge for the public ID", h.Get("Secure-Session-Challenge"), "")
	assert.Equal(w, "its status, as for a conversation that has ended", status, http.StatusOK)
}

func TestP11_ABrowserThatIsNotBoundFallsBackToMarks(t *testing.T) {
	onServerAndCluster(t, func(w *world) {
		s := w.site(onlyBinding)
		without := w.logIn(s, "alice")
		lost := &client{w: w, site: s, address: ownerAddress}
		webtest.NewDevice().Register(lost.once(post("/login?user=alice")).Header(), (&client{w: w, site: s}).postAsDevice)
		for _, owner := range []*client{without, lost} {
			w.browse(time.Hour, "alice", owner)
			w.clock.Advance(interval)
			path, _ := webtest.Invitation(owner.copy().do(page).Header())
			assert.Equal(w, "an invitation to a copy", path, "")
			w.share(owner, owner.copy())
			assert.Equal(w, "the conversation", w.fate(owner.token()), "stolen")
		}
	})
}

func TestP11_WithBothOptionsACopyOfABoundJarIsAlsoReported(t *testing.T) {
	onServerAndCluster(t, func(w *world) {
		owner := w.logInWithDevice(w.site(binding), "alice")
		w.share(owner, owner.copy())
		assert.Equal(w, "the conversation", w.fate(owner.token()), "stolen")
	})
}

func TestP11_AfterACrossSiteLoginTheNextRequestOfItsOwnIsInvited(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	s := w.site(onlyBinding)
	for _, h := range []http.Handler{s, s.behindProxy()} {
		owner := &client{w: w, site: h, address: ownerAddress, device: webtest.NewDevice()}
		for _, target := range []string{"/login?user=alice", "/"} {
			answer := owner.once(crossSite(target))
			assert.Equal(w, target, answer.Code, http.StatusOK)
			assert.Equal(w, "the registration", owner.device.Register(answer.Header(), owner.postAsDevice), 0)
		}
		assert.Equal(w, "the registration", owner.device.Register(owner.once(image).Header(), owner.postAsDevice), http.StatusOK)
		thief := owner.copy()
		w.browse(10*time.Minute, "alice", owner)
		thief.isRefused(page)
		w.rewind()
	}
}

func TestP11_NoCopyIsInvitedAfterTenMinutesOrInAnImpersonation(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	s := w.site(onlyBinding)
	owner, admin := &client{w: w, site: s, address: ownerAddress}, &client{w: w, site: s, address: ownerAddress}
	owner.wants(crossSite("/login?user=alice"), "alice")
	admin.wants(crossSite("/login?user=admin"), "admin")
	admin.wants(post("/impersonate"), "customer") // which is young, however old the login is
	adopted, _ := w.moveIn(onlyBinding)
	adopted.copy().wants(page, "alice")

	w.clock.Advance(9 * time.Minute)
	assert.Equal(w, "within ten minutes", owner.copy().isInvited(), true)
	assert.Equal(w, "with an old library's cookie, within ten minutes", adopted.copy().isInvited(), true)
	assert.Equal(w, "in an impersonation", admin.copy().isInvited(), false)
	w.clock.Advance(2 * time.Minute)
	assert.Equal(w, "after ten minutes", owner.copy().isInvited(), false)
	assert.Equal(w, "with an old library's cookie, after ten minutes", adopted.copy().isInvited(), false)
}

func TestP11_AnUnmarkedLoginsTokenStopsWorkingAloneOnceItIsBound(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	s := w.site(onlyBinding)
	owner := w.logIn(siteOf(s.sessions.Unmarked()), "alice")
	owner.site, owner.device = s, webtest.NewDevice()
	assert.Equal(w, "the registration", owner.device.Register(owner.once(page).Header(), owner.postAsDevice), http.StatusOK)
	assert.OK(w, assert.ErrorOf(w.reg.Conversations.Get(w.Context(), owner.token())))
	owner.wants(page, "alice")
	assert.Is(w, "the token alone", assert.ErrorOf(w.reg.Conversations.Get(w.Context(), owner.token())), registry.ErrNotFound)
}

func TestP11_SwitchingBindingOnOrOffLogsNobodyOut(t *testing.T) {
	onServerAndCluster(t, func(w *world) {
		on, off := w.site(onlyBinding), w.site(httpsession.Config{})
		bound, plain := w.logInWithDevice(on, "alice"), w.logIn(off, "alice")
		for _, s := range []site{on, off, w.site(detecting), on} {
			bound.site, plain.site = s, s
			w.browse(3*interval, "alice", bound, plain)
		}
		bound.site, bound.device = off, nil // as if binding was switched off because browsers fail to refresh
		w.browse(3*interval, "alice", bound)
	})
}

func TestP11_KeysAndSignaturesAreChecked(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	owner := &client{w: w, site: w.site(onlyBinding), address: ownerAddress, device: &webtest.Device{Key: assert.Must(rsa.GenerateKey(rand.Reader, 2048))}}
	invitation := owner.once(post("/login?user=alice")).Header()
	_, challenge := webtest.Invitation(invitation)
	encode := func(s string) string { return base64.RawURLEncoding.EncodeToString([]byte(s)) }
	own, other := strings.Split(owner.device.Sign(challenge, true), "."), strings.Split(webtest.NewDevice().Sign(challenge, true), ".")
	weak := &webtest.Device{Key: assert.Must(rsa.GenerateKey(rand.Reader, 1024))} //nolint:gosec // it is to be refused
	for jwt, cause := range map[string]string{
		"": "three parts", "a.b.c": "malformed", strings.Repeat("a", 9000): "more than 8192 bytes",
		encode(`{"typ":"dbsc+jwt","alg":"none"}`) + "." + own[1] + ".":                                      "alg",
		encode(`{"typ":"JWT","alg":"ES256"}`) + "." + own[1] + "." + own[2]:                                 "typ",
		encode(`{"typ":"dbsc+jwt","alg":"ES256","jwk":{"kty":"EC","crv":"P-256","x":"AA"}}`) + ".e30." + "": "jwk",
		own[0] + "." + own[1] + "." + other[2]:                                                              "signature",
		other[0] + "." + other[1] + "." + own[2]:                                                            "signature",
		owner.device.Sign(challenge, false):                                                                 "jwk",
		weak.Sign(challenge, true):                                                                          "2,048",
		owner.device.Sign(challenge+"x", true):                                                              "challenge",
		owner.device.Sign("", true):                                                                         "challenge",
	} {
		if status, _, body := owner.postAsDevice(httpsession.DevicePath, "Secure-Session-Response", jwt); status != http.StatusBadRequest || !strings.Contains(body, cause) {
			w.Errorf("%.60s gives %d %q; want a complaint about %q", jwt, status, body, cause)
		}
	}
	status, _, body := owner.postAsDevice(httpsession.DevicePath, "Sec-Secure-Session-Id", strings.Repeat("a", 1025))
	assert.Equal(w, "a long session's name", fmt.Sprint(status, " ", body), "400 the session's name has more than 1024 bytes\n")
	for range 2 {
		assert.Equal(w, "an RSA key", owner.device.Register(invitation, owner.postAsDevice), http.StatusOK)
	}
	w.browse(20*time.Minute, "alice", owner)
	assert.Equal(w, "an old invitation", owner.device.Register(invitation, owner.postAsDevice), http.StatusBadRequest)
}

func TestP11_SettingsThatCannotWorkAreRefused(t *testing.T) {
	t.Parallel()
	w := newWorld(t, redistest.Start(t))
	for cause, cfg := range map[string]httpsession.Config{
		"is -1s": {DetectTheft: -time.Second}, "from 1s": {DetectTheft: 300}, "to 24h": {DetectTheft: 25 * time.Hour},
		"CookieDomain": {BindDevice: true, CookieDomain: "example.com"}, "Partitioned": {BindDevice: true, Partitioned: true},
	} {
		if _, err := httpsession.New(w.reg, cfg); err == nil || !strings.Contains(err.Error(), cause) {
			w.Errorf("New gives %v; want a complaint with %q", err, cause)
		}
	}
	s := w.site(onlyBinding)
	token := w.logIn(s, "alice").token()
	page.send(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		if err := s.sessions.SetToken(rw, r, token); err == nil || !strings.Contains(err.Error(), "BindDevice") {
			w.Errorf("SetToken gives %v", err)
		}
	}), ownerAddress, nil)
}
