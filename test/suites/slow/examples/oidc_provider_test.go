//go:build unix

package examples

import (
	"crypto/rand"
	"crypto/rsa"
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"sync"
	"testing"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/coreos/go-oidc/v3/oidc/oidctest"
	"golang.org/x/oauth2"

	"github.com/rollcall/rollcall/test/rigs/assert"
)

const clientID, clientSecret = "app", "client-secret"

type claims map[string]any

var providerKey = sync.OnceValue(func() *rsa.PrivateKey { return assert.Must(rsa.GenerateKey(rand.Reader, 2048)) })

// localProvider is an OpenID provider on loopback. go-oidc's test server gives
// discovery and keys; the token endpoint checks the client, the code and PKCE.
type localProvider struct {
	url   string
	codes sync.Map // to an authorization
}

type authorization struct {
	request url.Values
	claims  claims
}

func startProvider(t *testing.T) *localProvider {
	discovery := &oidctest.Server{PublicKeys: []oidctest.PublicKey{{PublicKey: providerKey().Public(), KeyID: "key", Algorithm: oidc.RS256}}}
	p, mux := &localProvider{}, http.NewServeMux()
	mux.Handle("/", discovery)
	mux.HandleFunc("POST /token", p.token)
	server := httptest.NewUnstartedServer(mux)
	p.url = "http://" + server.Listener.Addr().String()
	discovery.SetIssuer(p.url)
	server.Start()
	t.Cleanup(server.Close)
	return p
}

// authorize plays a user who logs in at the provider, and returns the path and
// query to which their browser is sent back.
func (p *localProvider) authorize(t *testing.T, location string, user claims) string {
	t.Helper()
	u, err := url.Parse(location)
	if err != nil || "http://"+u.Host != p.url || u.Query().Get("client_id") != clientID {
		t.Fatalf("the browser was sent to %q, not to the provider", location)
	}
	back, err := url.Parse(u.Query().Get("redirect_uri"))
	if err != nil {
		t.Fatal(err)
	}
	code := rand.Text()
	p.codes.Store(code, authorization{u.Query(), user})
	return back.Path + "?" + url.Values{"code": {code}, "state": {u.Query().Get("state")}}.Encode()
}

func (p *localProvider) token(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "application/json")
	id, secret, _ := r.BasicAuth()
	stored, _ := p.codes.LoadAndDelete(r.PostFormValue("code"))
	auth, ok := stored.(authorization)
	if !ok || id != clientID || secret != clientSecret ||
		oauth2.S256ChallengeFromVerifier(r.PostFormValue("code_verifier")) != auth.request.Get("code_challenge") {
		w.WriteHeader(http.StatusBadRequest)
		_ = json.NewEncoder(w).Encode(claims{"error": "invalid_grant"})
		return
	}
	idToken := p.sign(claims{"nonce": auth.request.Get("nonce")}, auth.claims)
	_ = json.NewEncoder(w).Encode(claims{"access_token": "unused", "token_type": "Bearer", "id_token": idToken})
}

// sign lays the claims over those of a sound token.
func (p *localProvider) sign(layers ...claims) string {
	all := claims{"iss": p.url, "aud": clientID, "iat": time.Now().Unix(), "exp": time.Now().Add(time.Hour).Unix()}
	for _, layer := range layers {
		maps.Copy(all, layer)
	}
	return oidctest.SignIDToken(providerKey(), "key", oidc.RS256, string(assert.Must(json.Marshal(all))))
}

var logoutClaims = claims{"jti": "1", "events": claims{"http://schemas.openid.net/event/backchannel-logout": claims{}}}

func (p *localProvider) logoutToken(c claims) string { return p.sign(logoutClaims, c) }
