//go:build hydra

package providers

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// hydra is Hydra with an app, and with the pages that its operator must write. Those ask nothing: the user is alice.
type hydra struct {
	*app
	issuer, admin   string
	rememberConsent bool
	roles           atomic.Value // []string
	sid             atomic.Value // of the latest login
	authentications atomic.Int64 // logins that Hydra did not let the page skip
	calls           testenv.Log  // the app's requests to Hydra
}

type object = map[string]any

// loggedInAtHydra also returns a browser that has logged in as one of the admins.
func loggedInAtHydra(t *testing.T, rememberConsent bool) (*hydra, *webtest.Browser) {
	t.Parallel()
	program, public, admin := testenv.Program(t, "rollcall-hydra"), testenv.FreeAddress(t), testenv.FreeAddress(t)
	h := &hydra{app: newApp(t), issuer: "http://" + public, admin: "http://" + admin + "/admin", rememberConsent: rememberConsent}
	h.roles.Store([]string{"admins", "staff"})
	pages := httptest.NewServer(http.HandlerFunc(h.page))
	t.Cleanup(pages.Close)

	cmd := exec.Command(program, "serve", "all", "--dev", "--sqa-opt-out")
	cmd.Env = []string{
		"DSN=memory", "LOG_LEVEL=error", "SECRETS_SYSTEM=a-secret-that-only-this-test-uses", "URLS_SELF_ISSUER=" + h.issuer,
		"SERVE_PUBLIC_HOST=127.0.0.1", "SERVE_PUBLIC_PORT=" + strings.TrimPrefix(public, "127.0.0.1:"),
		"SERVE_ADMIN_HOST=127.0.0.1", "SERVE_ADMIN_PORT=" + strings.TrimPrefix(admin, "127.0.0.1:"),
		"URLS_LOGIN=" + pages.URL + "/login", "URLS_CONSENT=" + pages.URL + "/consent", "URLS_LOGOUT=" + pages.URL + "/logout",
	}
	h.start(cmd, openid.Config{Issuer: h.issuer, RolesClaim: "roles", HTTPClient: &http.Client{Transport: h, Timeout: testenv.Patience}}, public, admin)
	h.ask(http.MethodPost, "/clients", object{
		"client_id": "app", "client_secret": "secret", "scope": "openid", "redirect_uris": []string{h.url + "/auth/callback"},
		"post_logout_redirect_uris": []string{h.url + "/bye"}, "backchannel_logout_uri": h.url + "/auth/backchannel",
	})
	b := webtest.NewBrowser(t)
	b.Get(h.url+"/admin?a=1").Want(http.StatusOK, "alice at /admin?a=1")
	return h, b
}

// ask calls the admin API.
func (h *hydra) ask(method, path string, body object) (answer object) {
	page := assert.Must(webtest.NewBrowser(h.t).Try(method, h.admin+path, string(assert.Must(json.Marshal(body))), "Content-Type", "application/json"))
	if json.Unmarshal([]byte(page.Body), &answer) != nil || page.Status >= http.StatusBadRequest {
		h.t.Errorf("%s %s: %d %s", method, page.URL.Path, page.Status, page.Body)
	}
	return answer
}

// page accepts a login, a consent or a logout.
func (h *hydra) page(w http.ResponseWriter, r *http.Request) {
	path, answer := "/oauth2/auth/requests"+r.URL.Path, object{}
	switch request := h.ask(http.MethodGet, path+"?"+r.URL.RawQuery, nil); r.URL.Path {
	case "/login":
		if h.sid.Store(request["session_id"]); request["skip"] != true {
			h.authentications.Add(1)
		}
		answer = object{"subject": "alice", "remember": true, "amr": []string{"pwd"}}
	case "/consent":
		answer = object{"grant_scope": request["requested_scope"], "remember": h.rememberConsent, "session": object{"id_token": object{"roles": h.roles.Load()}}}
	}
	http.Redirect(w, r, fmt.Sprint(h.ask(http.MethodPut, path+"/accept?"+r.URL.RawQuery, answer)["redirect_to"]), http.StatusFound)
}

// RoundTrip notes how each of the app's requests carries the secret.
func (h *hydra) RoundTrip(r *http.Request) (*http.Response, error) {
	var body []byte
	if r.GetBody != nil {
		body = assert.Must(io.ReadAll(assert.Must(r.GetBody())))
	}
	_, password, _ := r.BasicAuth()
	fmt.Fprintf(&h.calls, "%s basic=%s body=%s\n", r.URL.Path, password, body)
	return webtest.NewClient().Transport.RoundTrip(r)
}

// wantAuthentications opens a page that needs a login, and checks how often alice has authenticated by then.
func (h *hydra) wantAuthentications(b *webtest.Browser, want int64) {
	h.t.Helper()
	b.Get(h.url+"/private").Want(http.StatusOK, "alice at /private")
	assert.Equal(h.t, "authentications", h.authentications.Load(), want)
}

// forgetApp deletes the app's cookies. A jar does not tell ports apart, so Hydra's are told by their names.
func (h *hydra) forgetApp(b *webtest.Browser) {
	site := assert.Must(url.Parse(h.url))
	for _, cookie := range b.Client.Jar.Cookies(site) {
		if !strings.HasPrefix(cookie.Name, "ory_hydra_") {
			b.Client.Jar.SetCookies(site, []*http.Cookie{{Name: cookie.Name, Path: "/", MaxAge: -1}})
		}
	}
	b.Get(h.url).Want(http.StatusOK, "nobody")
}

// logOutThere ends the browser's session at Hydra alone, and waits until the app has heard of it.
func (h *hydra) logOutThere(b *webtest.Browser) {
	h.t.Helper()
	b.Get(h.issuer + "/oauth2/sessions/logout")
	testenv.Eventually(h.t, "the back-channel logout", func() bool { return b.Get(h.url).Body == "nobody at /" })
}

func TestHydraLogsInWithRolesAndGetsTheSecretOnceByBasic(t *testing.T) {
	h, b := loggedInAtHydra(t, true)
	assert.Equal(t, "roles", fmt.Sprint(h.conversation("alice").Identity.Roles), "[admins staff]")
	assert.Equal(t, "token requests", h.calls.Count("/oauth2/token"), 1)
	assert.Equal(t, "token requests by Basic", h.calls.Count("/oauth2/token basic=secret "), 1)
	assert.Equal(t, "a secret in a body", h.calls.Contains("client_secret"), false)
	b.Get(h.url+"/recent").Want(http.StatusOK, "alice at /recent")
	assert.Equal(t, "authentications", h.authentications.Load(), 1)
}

func TestHydraStepUpDropsALostRoleAndFollowsTheNewSession(t *testing.T) {
	h, b := loggedInAtHydra(t, true)
	before, sid := h.conversation("alice").ID, h.sid.Load()
	h.roles.Store([]string{"staff"})
	b.Get(h.url+"/auth/login?max_age=0&next=/recent").Want(http.StatusOK, "alice at /recent")
	assert.Equal(t, "authentications", h.authentications.Load(), 2)
	assert.Equal(t, "a new sid", h.sid.Load() != sid, true)
	assert.Equal(t, "the conversation", h.conversation("alice").ID, before)
	assert.Equal(t, "roles", fmt.Sprint(h.conversation("alice").Identity.Roles), "[staff]")
	b.Get(h.url+"/admin").Want(http.StatusForbidden, "")
	h.logOutThere(b)
}

func TestHydraLogoutWithoutAKeptTokenReturnsToTheApp(t *testing.T) {
	t.Parallel()
	for _, consent := range []string{"remembered", "forgotten"} {
		for _, conversation := range []string{"live", "ended"} {
			t.Run(consent+" consent, "+conversation+" conversation", func(t *testing.T) {
				h, b := loggedInAtHydra(t, consent == "remembered")
				if conversation == "ended" {
					assert.OK(t, h.reg.Conversations.End(t.Context(), h.conversation("alice").ID))
				}
				page := b.Post(h.url+"/auth/logout", nil)
				assert.Equal(t, "where the logout ends", page.URL.String(), h.url+"/bye")
				b.Get(h.url).Want(http.StatusOK, "nobody")
				h.wantAuthentications(b, 2)
			})
		}
	}
}

// Hydra's logout token has neither exp nor sub.
func TestHydraBackChannelEndsOnlyThatSessionsConversation(t *testing.T) {
	h, b := loggedInAtHydra(t, true)
	other := webtest.NewBrowser(t)
	h.wantAuthentications(other, 2)
	h.logOutThere(b)
	other.Get(h.url).Want(http.StatusOK, "alice")
}

func TestHydraMustAuthenticateARevokedUserAnew(t *testing.T) {
	h, b := loggedInAtHydra(t, true)
	h.forgetApp(b)
	h.wantAuthentications(b, 1) // until the revocation, Hydra's session is enough
	h.revoke("alice")
	h.forgetApp(b)
	h.wantAuthentications(b, 2)
	h.forgetApp(b)
	h.wantAuthentications(b, 2)
}
