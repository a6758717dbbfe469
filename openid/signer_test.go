package openid_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

const clientID, clientSecret = "app", "the-client-secret"

type claims map[string]any

// signer is a provider that signs whatever a test wants, as no real one would. A code is the very
// ID token that it is traded for.
type signer struct {
	url string
	key ed25519.PrivateKey
	// replaced has the handlers that a test has put in place of the sound ones, by path.
	replaced sync.Map
	requests atomic.Int64
}

func newKey() ed25519.PrivateKey {
	_, key, _ := ed25519.GenerateKey(nil)
	return key
}

var encode = base64.RawURLEncoding.EncodeToString

func answer(status int, body claims) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(status)
		_, _ = w.Write(body.encoded())
	}
}

const discoveryPath = "/.well-known/openid-configuration"

func startSigner(t *testing.T, start func(*httptest.Server)) (*signer, *httptest.Server) {
	s := &signer{key: newKey()}
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.requests.Add(1)
		if handler, ok := s.replaced.Load(r.URL.Path); ok {
			handler.(http.HandlerFunc)(w, r)
			return
		}
		answer(http.StatusOK, map[string]claims{
			discoveryPath: s.configuration(nil),
			"/keys":       {"keys": []claims{{"kty": "OKP", "crv": "Ed25519", "x": encode(s.key.Public().(ed25519.PublicKey))}}},
			"/token":      {"access_token": "the-access-token", "refresh_token": "the-refresh-token", "token_type": "Bearer", "id_token": r.PostFormValue("code")},
		}[r.URL.Path])(w, r)
	}))
	start(server)
	t.Cleanup(server.Close)
	s.url = server.URL
	return s, server
}

func (s *signer) configuration(changes claims) claims {
	return overlay(claims{
		"issuer": s.url, "authorization_endpoint": s.url + "/authorize", "token_endpoint": s.url + "/token", "jwks_uri": s.url + "/keys",
		"end_session_endpoint": s.url + "/end?tenant=1", "id_token_signing_alg_values_supported": []string{"EdDSA", "HS256", "none"},
	}, changes)
}

// overlay lays each set of claims over those before it.
func overlay(layers ...claims) claims {
	all := claims{}
	for _, layer := range layers {
		maps.Copy(all, layer)
	}
	return all
}

// encoded leaves out the claims that are nil.
func (c claims) encoded() []byte {
	present := maps.Clone(c)
	maps.DeleteFunc(present, func(_ string, value any) bool { return value == nil })
	text, err := json.Marshal(present)
	if err != nil {
		panic(err)
	}
	return text
}

func ago(d time.Duration) int64 { return time.Now().Add(-d).Unix() }

// sign takes two claims for itself: "alg" goes into the header, and "key" signs.
func (s *signer) sign(layers ...claims) string {
	all := overlay(append([]claims{{"iss": s.url, "aud": clientID, "iat": ago(0), "exp": ago(-time.Hour), "alg": "EdDSA", "key": s.key}}, layers...)...)
	signed := encode(claims{"alg": all["alg"]}.encoded()) + "." + encode(overlay(all, claims{"alg": nil, "key": nil}).encoded())
	if all["alg"] == "none" {
		return signed + "."
	}
	return signed + "." + encode(ed25519.Sign(all["key"].(ed25519.PrivateKey), []byte(signed)))
}

const logoutEvent = "http://schemas.openid.net/event/backchannel-logout"

func (s *signer) logoutToken(c claims) string {
	return s.sign(claims{"jti": rand.Text(), "events": claims{logoutEvent: claims{}}}, c)
}

// signedApp is an app on miniredis whose provider is a signer.
type signedApp struct {
	*app
	*signer
	redis *registrytest.Server
	url   string
}

func withSigner(t *testing.T, cfg openid.Config) signedApp {
	newRegistry, server := onMiniredis(t)
	a := withSignerOn(t, newRegistry, cfg)
	a.redis = server
	return a
}

func withSignerOn(t *testing.T, newRegistry backend, cfg openid.Config) signedApp {
	return startSigned(newApp(t), newRegistry, cfg)
}

func startSigned(on *app, newRegistry backend, cfg openid.Config) signedApp {
	a := signedApp{app: on}
	a.signer, _ = startSigner(a.t, (*httptest.Server).Start)
	a.url = a.app.url
	cfg.Issuer, cfg.ClientID, cfg.ClientSecret = a.signer.url, clientID, identity.NewPassword(clientSecret)
	a.start(newRegistry, cfg)
	return a
}

func (a signedApp) browser() *webtest.Browser {
	b := webtest.NewBrowser(a.t)
	b.Client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return b
}

// begin returns the authorization request of a login that b begins.
func (a signedApp) begin(b *webtest.Browser, query string) url.Values {
	a.t.Helper()
	return a.parse(a.want(http.StatusSeeOther, b.Get(a.url+"/auth/login"+query)).Header.Get("Location")).Query()
}

// callback returns the address to which the provider would send a browser back.
func (a signedApp) callback(request url.Values, user claims) string {
	return a.url + "/auth/callback?" + url.Values{"state": {request.Get("state")}, "code": {a.sign(claims{"nonce": request.Get("nonce")}, user)}}.Encode()
}

func (a signedApp) try(b *webtest.Browser, user claims) webtest.Page {
	a.t.Helper()
	return b.Get(a.callback(a.begin(b, ""), user))
}

func (a signedApp) logIn(user claims) *webtest.Browser {
	a.t.Helper()
	b := a.browser()
	a.want(http.StatusSeeOther, a.try(b, user))
	return b
}

func (a signedApp) sendLogout(status int, token string) {
	a.t.Helper()
	page := a.want(status, a.browser().Post(a.url+"/auth/backchannel", url.Values{"logout_token": {token}}))
	if page.Header.Get("Cache-Control") != "no-store" {
		a.t.Errorf("the answer may be cached: %v", page.Header)
	}
}

// wantRestart checks that a callback has sent the browser to the provider again.
func (a signedApp) wantRestart(page webtest.Page) {
	a.t.Helper()
	if target := a.want(http.StatusSeeOther, page).Header.Get("Location"); !strings.HasPrefix(target, a.signer.url+"/authorize?") {
		a.t.Fatalf("the browser is sent to %s", target)
	}
}
