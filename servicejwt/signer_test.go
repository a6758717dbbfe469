package servicejwt_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/servicejwt"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func newKey() *ecdsa.PrivateKey { return assert.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

func newSigner(keys ...crypto.Signer) *servicejwt.Signer {
	return assert.Must(servicejwt.New(servicejwt.Config{Keys: keys}))
}

// part returns a token's header or its claims.
func part(token string, i int) (members map[string]json.RawMessage) {
	assert.Check(json.Unmarshal(assert.Must(base64.RawURLEncoding.DecodeString(strings.Split(token, ".")[i])), &members))
	return members
}

func expiryOf(token string) time.Time {
	var seconds int64
	assert.Check(json.Unmarshal(part(token, 1)["exp"], &seconds))
	return time.Unix(seconds, 0)
}

func TestATokenSaysWhoseTheConversationIsAndVerifiesFromTheKeyList(t *testing.T) {
	reg, _ := registrytest.New(t, registry.Config{})
	admin, _, err := reg.Conversations.Create(t.Context(), identity.Identity{UserID: "admin"})
	assert.OK(t, err)
	_, c, err := reg.Conversations.Impersonate(t.Context(), admin, identity.Identity{
		UserID: "alice", Roles: []string{"users", "\xff"}, Memberships: []identity.Membership{{Type: "owner", Group: "/acme"}},
	})
	assert.OK(t, err)
	_, edwards, _ := ed25519.GenerateKey(rand.Reader)
	keys := map[string]crypto.Signer{"ES256": newKey(), "RS256": assert.Must(rsa.GenerateKey(rand.Reader, 2048)), "EdDSA": edwards}
	publisher := newSigner(newKey(), keys["ES256"], keys["RS256"], keys["EdDSA"], keys["ES256"])
	list := httptest.NewServer(http.HandlerFunc(publisher.ServeKeys))
	defer list.Close()
	published := webtest.Send(t, http.MethodGet, list.URL, "").Body
	assert.Equal(t, "keys in the list, and private parts", [2]int{strings.Count(published, `"kid"`), strings.Count(published, `"d":`)}, [2]int{4, 0})

	for algorithm, key := range keys {
		token := assert.Must(newSigner(key).Sign(c, "orders"))
		verifier := oidc.NewVerifier("rollcall", oidc.NewRemoteKeySet(t.Context(), list.URL), &oidc.Config{ClientID: "orders", SupportedSigningAlgs: []string{algorithm}})
		verified, err := verifier.Verify(t.Context(), token)
		assert.OK(t, err)
		assert.Equal(t, "the lifetime", verified.Expiry.Sub(verified.IssuedAt), 5*time.Minute)
		claims := part(token, 1)
		assert.Equal(t, "the token", fmt.Sprintf("%s %s %s %s %s %s %s %t", part(token, 0)["typ"], claims["sub"], claims["sid"], claims["act"], claims["client_id"], claims["roles"], claims["memberships"], claims["jti"] != nil),
			fmt.Sprintf(`"at+jwt" "alice" %q {"sub":"admin"} "rollcall" ["users"] [{"type":"owner","group":"/acme"}] true`, c.ID))
	}
}

func TestATokenEndsNoLaterThanItsConversationOrItsAccessToken(t *testing.T) {
	reg, _ := registrytest.New(t, registry.Config{})
	signer := newSigner(newKey())
	token, c, err := reg.Conversations.Create(t.Context(), identity.Identity{UserID: "alice"}, registry.WithTimeouts(4*time.Minute, 0))
	assert.OK(t, err)
	assert.Equal(t, "the end", expiryOf(assert.Must(signer.Sign(c, "orders"))), c.Expires.Truncate(time.Second))
	brief := assert.Must(reg.Conversations.Get(t.Context(), assert.Must(c.IssueToken(t.Context(), string(token), 3*time.Minute))))
	assert.Equal(t, "the end for an access token", expiryOf(assert.Must(signer.Sign(brief, "orders"))), brief.TokenExpires().Truncate(time.Second))

	for _, refused := range []*registry.Conversation{nil, {}, {Identity: identity.Identity{UserID: "\xff"}}} {
		assert.Equal(t, "it signs for nobody, or a name that is no text", assert.ErrorOf(signer.Sign(refused, "orders")) == nil, false)
	}
	assert.Equal(t, "it signs for no audience", assert.ErrorOf(signer.Sign(c, "")) == nil, false)
}

func TestATokenIsSignedAnewOnlyWhenItIsHalfSpentOrOutdated(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		signer := newSigner(newKey())
		c := &registry.Conversation{ID: "one", Identity: identity.Identity{UserID: "alice", Roles: []string{"admins"}}, Expires: time.Now().Add(time.Hour)}
		sign := func(audience string) string { return assert.Must(signer.Sign(c, audience)) }
		first := sign("orders")
		time.Sleep(149 * time.Second)
		assert.Equal(t, "before half of its time, and for another audience", [2]bool{sign("orders") == first, sign("billing") == first}, [2]bool{true, false})
		time.Sleep(2 * time.Second)
		second := sign("orders")
		assert.Equal(t, "after half of its time", time.Until(expiryOf(second)), 5*time.Minute)
		c.Identity.Roles = nil
		assert.Equal(t, "the roles after a change", string(part(sign("orders"), 1)["roles"]), "[]")
		c.Expires = time.Now().Add(999 * time.Millisecond)
		assert.Equal(t, "it refuses a token that would have expired", errors.Is(assert.ErrorOf(signer.Sign(c, "orders")), registry.ErrNotFound), true)
	})
}

func TestKeysAreReadAsOpenSSLWritesThemOrRefusedWithTheCause(t *testing.T) {
	block := func(kind string, der []byte) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	pkcs8 := func(key crypto.PrivateKey) string {
		return block("PRIVATE KEY", assert.Must(x509.MarshalPKCS8PrivateKey(key)))
	}
	first, second := newKey(), assert.Must(rsa.GenerateKey(rand.Reader, 2048))
	both := block("EC PARAMETERS", []byte{6}) + block("EC PRIVATE KEY", assert.Must(x509.MarshalECPrivateKey(first))) + "# the next\n" + block("RSA PRIVATE KEY", x509.MarshalPKCS1PrivateKey(second))
	for _, text := range []string{both, strings.ReplaceAll(both, "\n", "\r\n"), strings.TrimSpace(pkcs8(first) + "\n\n" + pkcs8(second))} {
		keys := assert.Must(servicejwt.ParseKeys(text))
		assert.Equal(t, "both keys, in order", len(keys) == 2 && first.Equal(keys[0]) && second.Equal(keys[1]), true)
	}
	for text, want := range map[string]string{
		"hunter2": "missing or damaged",
		strings.Replace(pkcs8(first), "MIG", "M!G", 1) + pkcs8(second):      "missing or damaged",
		strings.TrimSpace(pkcs8(first)) + pkcs8(second):                     "missing or damaged",
		strings.ReplaceAll(pkcs8(first), "\n", `\n`):                        "lines of its own",
		block("ENCRYPTED PRIVATE KEY", []byte{1}):                           "passphrase",
		pkcs8(first) + block("PUBLIC KEY", []byte{1}):                       `key 2: it is a "PUBLIC KEY"`,
		pkcs8(assert.Must(rsa.GenerateKey(rand.Reader, 1024))):              "2,048 to 8,192 bits",
		pkcs8(assert.Must(ecdsa.GenerateKey(elliptic.P224(), rand.Reader))): "P-256",
	} {
		keys, err := servicejwt.ParseKeys(text)
		if err == nil {
			_, err = servicejwt.New(servicejwt.Config{Keys: keys})
		}
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
