package serve

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

const managerSecret = secretWord + "-manager-secret-0123456789"

func (r *replica) manage(method, path, body, authorization string) webtest.Page {
	r.t.Helper()
	return webtest.Send(r.t, method, r.private+path, body, "Content-Type", "application/json", "Authorization", authorization)
}

func TestOnlyManagersManageAndOnlyOnThePrivatePort(t *testing.T) {
	s := newSite(t, registry.Config{})
	r, without := s.serve(variables{managersVariable: "shop:" + managerSecret}), s.serve(nil)
	token, c := s.login(alice)
	manager := basic("shop", managerSecret)
	for _, other := range []string{"", basic("orders", callerSecret), basic("shop", callerSecret), "Bearer " + string(token)} {
		r.manage(http.MethodDelete, "/v1/users/alice/conversations", "", other).Want(http.StatusUnauthorized, "")
	}
	without.manage(http.MethodDelete, "/v1/users/alice/conversations", "", basic("", "")).Want(http.StatusUnauthorized, "")
	webtest.Send(t, http.MethodDelete, r.public+"/v1/users/alice/conversations", "", "Authorization", manager).Want(http.StatusNotFound, "")
	r.post("/introspect", tokenForm(token), manager).Want(http.StatusOK, `"active":true`)

	r.manage(http.MethodPut, "/v1/conversations/"+string(c.ID)+"/attributes/..", `"`+strings.Repeat("x", 1<<20)+`"`, manager).Want(http.StatusNoContent, "")
	assert.Equal(t, "the attribute's name", strings.Join(assert.Must(s.app.Peek(t.Context(), token)).AttributeNames(), " "), "..")
}

func TestAnAppLogsInRefreshesAndLogsOutThroughTwoReplicas(t *testing.T) {
	s := newSite(t, registry.Config{})
	args := []string{"--bearer", "--access-token-lifetime=2m"}
	one, two := s.serve(variables{managersVariable: "shop:" + managerSecret}, args...), s.serve(nil, args...)
	var tokens struct {
		Access  registry.Token `json:"access_token"`
		Refresh registry.Token `json:"refresh_token"`
	}
	read := func(page webtest.Page) { assert.OK(t, json.Unmarshal([]byte(page.Body), &tokens)) }
	auth := func(token registry.Token) int {
		return webtest.Send(t, http.MethodGet, one.public+"/auth", "", "Authorization", "Bearer "+string(token)).Status
	}
	read(one.manage(http.MethodPost, "/v1/conversations", `{"sub": "alice", "client": "app"}`, basic("shop", managerSecret)).Want(http.StatusCreated, `"expires_in":120`))
	read(webtest.Send(t, http.MethodPost, two.public+tokenPath, "grant_type=refresh_token&refresh_token="+string(tokens.Refresh),
		"Content-Type", webtest.FormType, "X-Forwarded-For", "198.51.100.1").Want(http.StatusOK, ""))
	c := assert.Must(s.app.Peek(t.Context(), tokens.Access))
	assert.Equal(t, "the refresh's address", c.Trail().Devices[0].Address, "198.51.100.1")

	assert.Equal(t, "forward auth for each token", [2]int{auth(tokens.Access), auth(tokens.Refresh)}, [2]int{200, 401})
	two.ask("/introspect", tokens.Refresh).Want(http.StatusOK, `{"active":false}`)
	var answer struct{ Exp int64 }
	assert.OK(t, json.Unmarshal([]byte(two.ask("/introspect", tokens.Access).Body), &answer))
	assert.Equal(t, "exp is the access token's", time.Unix(answer.Exp, 0).Sub(c.Created).Round(time.Minute), 2*time.Minute)
	two.ask("/revoke", tokens.Refresh).Want(http.StatusOK, "")
	assert.Equal(t, "after a revocation of the refresh token", auth(tokens.Access), 401)
}

func signingKey() string {
	der := assert.Must(x509.MarshalPKCS8PrivateKey(assert.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))))
	return string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}))
}

func TestOnlyARequestThatIsLetInGetsASignedJWT(t *testing.T) {
	s := newSite(t, registry.Config{})
	r, without := s.serve(variables{signingKeysVariable: signingKey()}, "--public-url=https://app.example.com"), s.serve(nil)
	token, c := s.login(alice)
	claimsAt := func(query string, token registry.Token, status int, headers ...string) string {
		page := r.auth("/auth?"+query, token, append(headers, "X-Forwarded-Uri", "/")...).Want(status, "")
		_, rest, _ := strings.Cut(page.Header.Get(jwtHeader), ".")
		encoded, _, _ := strings.Cut(rest, ".")
		return string(assert.Must(base64.RawURLEncoding.DecodeString(encoded)))
	}
	claims := claimsAt("audience=orders&omit=memberships", token, 200)
	for _, want := range []string{`"iss":"https://app.example.com"`, `"aud":"orders"`, `"sid":"` + string(c.ID), `"roles":["admins"],"memberships":[]`} {
		assert.Equal(t, claims+" has "+want, strings.Contains(claims, want), true)
	}
	assert.Equal(t, "the next request's", claimsAt("audience=orders&omit=memberships", token, 200), claims)
	assert.Equal(t, "without an audience, a role, a login or the right origin", claimsAt("", token, 200)+claimsAt("audience=a&role=none", token, 403)+
		claimsAt("audience=a&login=optional", "", 200)+claimsAt("audience=a", token, 403, "X-Forwarded-Method", "POST", "Sec-Fetch-Site", "cross-site"), "")
	r.auth("/auth?audience=a&audience=b", token).Want(500, "")
	webtest.Send(t, http.MethodGet, r.public+keysPath, "").Want(200, `"alg":"ES256"`)

	brief, _ := s.login(alice, registry.WithTimeouts(0, 2*time.Second))
	testenv.Eventually(t, "a conversation to end", func() bool {
		asked, page := time.Now(), r.auth("/auth?audience=orders", brief)
		if page.Status != http.StatusOK {
			page.Want(http.StatusUnauthorized, "")
			return true
		}
		var claims struct{ Exp int64 }
		assert.OK(t, json.Unmarshal(assert.Must(base64.RawURLEncoding.DecodeString(strings.Split(page.Header.Get(jwtHeader), ".")[1])), &claims))
		assert.Equal(t, "a JWT in its last second is still valid", claims.Exp > asked.Unix(), true)
		return false
	})

	without.auth("/auth?audience=orders", token).Want(500, "")
	assert.Equal(t, "the log names the cause", without.log.Contains("audience needs $ROLLCALL_SIGNING_KEYS"), true)
	_, err := configure(t, r.log, variables{signingKeysVariable: secretWord})
	assert.Equal(t, "a bad key is named and not shown", strings.HasPrefix(err.Error(), "$ROLLCALL_SIGNING_KEYS: a key is missing") && !strings.Contains(err.Error(), secretWord), true)
}
