package format3_test

import (
	"crypto/ed25519"
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// issuer is part of the names that openid stores, so no server on a free port can play it.
const issuer = "https://id.example"

type claims map[string]any

// provider answers a client in the same process. A code is the ID token that it is traded for.
type provider struct {
	key      ed25519.PrivateKey
	client   *openid.Client
	sessions *httpsession.Manager
	// refreshed is the last refresh token that came.
	refreshed string
}

func newProvider(a app) *provider {
	p := &provider{key: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), sessions: a.sessions(httpsession.Config{})}
	p.client = assert.Must(openid.New(a.reg, p.sessions, openid.Config{
		Issuer: issuer, ClientID: "shop", RedirectURL: site + "callback", KeepTokens: true, KeepIDToken: true, HTTPClient: &http.Client{Transport: p},
	}))
	return p
}

func (p *provider) RoundTrip(r *http.Request) (*http.Response, error) {
	var answer claims
	switch r.URL.Path {
	case "/keys":
		answer = claims{"keys": []jose.JSONWebKey{{Key: p.key.Public()}}}
	case "/token":
		answer = claims{"token_type": "Bearer", "expires_in": 600, "access_token": "first access", "refresh_token": "first refresh", "id_token": r.PostFormValue("code")}
		if p.refreshed = r.PostFormValue("refresh_token"); p.refreshed != "" {
			answer["access_token"] = "second access"
		}
	default:
		answer = claims{
			"issuer": issuer, "authorization_endpoint": issuer + "/authorize", "token_endpoint": issuer + "/token", "jwks_uri": issuer + "/keys",
			"end_session_endpoint": issuer + "/end", "id_token_signing_alg_values_supported": []string{"EdDSA"},
		}
	}
	w := httptest.NewRecorder()
	w.Header().Set("Content-Type", "application/json")
	err := json.NewEncoder(w).Encode(answer)
	return w.Result(), err
}

// sign adds the claims that every token has. The subject's session has the subject's name.
func (p *provider) sign(subject string, issued time.Time, c claims) string {
	maps.Copy(c, claims{"iss": issuer, "aud": "shop", "sub": subject, "sid": subject, "iat": issued.Unix(), "exp": time.Now().Add(time.Hour).Unix()})
	signer := assert.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.EdDSA, Key: p.key}, nil))
	return assert.Must(assert.Must(signer.Sign(assert.Must(json.Marshal(c)))).CompactSerialize())
}

// login brings a browser back with an ID token that has some further claims. It returns where the callback sends the browser.
func (p *provider) login(jar webtest.Jar, subject string, c claims) *url.URL {
	follow := func(target string, handle http.HandlerFunc) *url.URL {
		r := jar.Request(target)
		r.Header.Set("Accept", "text/html")
		return assert.Must(url.Parse(serve(p.sessions, jar, r, handle).Header().Get("Location")))
	}
	asked := follow(site+"login", p.client.Login).Query()
	c["nonce"] = asked.Get("nonce")
	code := p.sign(subject, time.Now(), c)
	return follow(site+"callback?"+url.Values{"state": {asked.Get("state")}, "code": {code}}.Encode(), p.client.Callback)
}

// logout sends a logout token, and returns the status.
func (p *provider) logout(subject string, issued time.Time) int {
	token := p.sign(subject, issued, claims{"jti": "1", "events": claims{"http://schemas.openid.net/event/backchannel-logout": claims{}}})
	return webtest.Serve(http.HandlerFunc(p.client.BackChannelLogout), webtest.Jar{}.Form(site, "logout_token="+token)).Code
}
