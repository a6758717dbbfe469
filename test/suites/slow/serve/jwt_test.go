//go:build unix

package serve

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func newSigningKey(kind string) string {
	var key any = assert.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	if kind == "RSA" {
		key = assert.Must(rsa.GenerateKey(rand.Reader, 2048))
	}
	return string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: assert.Must(x509.MarshalPKCS8PrivateKey(key))}))
}

func TestStockVerifiersAcceptEveryJWTThroughARotationOfKeys(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"RSA", "EC"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			rotateKeys(t, newSigningKey(kind), newSigningKey(kind))
		})
	}
}

func rotateKeys(t *testing.T, oldKey, newKey string) {
	// The verifier answers with what jose makes of a token, and then what oauth4webapi does.
	const accepted, keys = "alice, alice", "ROLLCALL_SIGNING_KEYS="
	cmd := inExample(t, "node", "--input-type=module", "--eval", string(assert.Must(os.ReadFile("testdata/verifier.mjs"))))
	rollcall, address := startPair(t, redistest.Start(t), keys+oldKey), testenv.FreeAddress(t)
	cmd.Env = append(cmd.Env, "JWKS_URL="+rollcall.public+"/.rollcall/jwks", "PORT="+strings.Split(address, ":")[1])
	verifier, client := "http://"+address, webtest.NewBrowser(t)
	await(t, testenv.Start(t, cmd), verifier+"/", http.StatusOK)

	var login struct {
		Access string `json:"access_token"`
	}
	assert.OK(t, json.Unmarshal([]byte(client.Send(http.MethodPost, rollcall.private+"/v1/conversations", `{"sub": "alice", "client": "app"}`,
		"Content-Type", "application/json", "Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(managerCredentials)),
	).Want(http.StatusCreated, "access_token").Body), &login))
	sign := func() (string, error) {
		page, err := client.Try(http.MethodGet, rollcall.public+"/auth?audience=orders", "", "Authorization", "Bearer "+login.Access)
		if err == nil && page.Status != http.StatusOK {
			err = fmt.Errorf("forward auth gave %d: %s", page.Status, page.Body)
		}
		return page.Header.Get("Rollcall-Jwt"), err
	}
	verify := func(jwt, audience string) string {
		page, err := client.Try(http.MethodGet, verifier+"/verify?audience="+audience, "", "Authorization", "Bearer "+jwt)
		if err != nil {
			return err.Error()
		}
		return page.Body
	}
	oldJWT := assert.Must(sign())
	assert.Equal(t, "the first token", verify(oldJWT, "orders"), accepted)
	assert.Equal(t, "a wrong audience", verify(oldJWT, "billing"), "ERR_JWT_CLAIM_VALIDATION_FAILED aud, OAUTH_JWT_CLAIM_COMPARISON_FAILED aud")

	var requests atomic.Int64
	stop := testenv.Background(t, func(ctx context.Context) error {
		for ; ctx.Err() == nil; requests.Add(1) {
			jwt, err := sign()
			if got := verify(jwt, "orders"); err != nil || got != accepted {
				t.Errorf("request %d: signing gave %v, and the verifiers said %q", requests.Load(), err, got)
				break
			}
		}
		return nil
	})
	roll := func(list string) {
		for i := range rollcall.replicas {
			rollcall.replace(i, keys+list)
			enough := requests.Load() + 6 // for several turns of each replica
			testenv.Eventually(t, "requests", func() bool { return requests.Load() >= enough || t.Failed() })
		}
	}

	roll(oldKey + newKey)
	client.Get(verifier + "/pass-a-minute")
	roll(newKey + oldKey)
	client.Get(verifier + "/forget-keys")
	assert.Equal(t, "a token of the old key, while that is listed", verify(oldJWT, "orders"), accepted)
	roll(newKey)
	stop()

	client.Get(verifier + "/forget-keys")
	assert.Equal(t, "a token of the new key", verify(assert.Must(sign()), "orders"), accepted)
	assert.Equal(t, "a token of the dropped key", verify(oldJWT, "orders"), "ERR_JWKS_NO_MATCHING_KEY, OAUTH_KEY_SELECTION_FAILED")
}
