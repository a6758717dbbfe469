package recipes

import (
	"crypto"
	"crypto/ed25519"
	"crypto/subtle"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/apptoken"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/manage"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/servicejwt"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// These are the Go of docs/management.md, docs/apps.md and docs/jwt.md.

func management(reg *registry.Registry, sessions *httpsession.Manager, secret string) (http.Handler, error) {
	return manage.New(reg, manage.Config{Sessions: sessions, Manager: func(r *http.Request) (string, bool) {
		name, given, _ := r.BasicAuth()
		return name, name == "shop" && subtle.ConstantTimeCompare([]byte(given), []byte(secret)) == 1
	}})
}

func appRoutes(reg *registry.Registry, mux *http.ServeMux) (*apptoken.Issuer, error) {
	apps, err := apptoken.New(reg, apptoken.Config{})
	if err != nil {
		return nil, err
	}
	mux.HandleFunc("/token", apps.ServeToken)
	mux.HandleFunc("/revoke", apps.ServeRevocation)
	return apps, nil
}

func callOrders(signer *servicejwt.Signer, incoming, outgoing *http.Request) error {
	c, _ := registry.FromContext(incoming.Context())
	token, err := signer.Sign(c, "orders")
	if err == nil {
		outgoing.Header.Set("Authorization", "Bearer "+token)
	}
	return err
}

func TestAnAppWithASecondFactorRefreshesAndIsListedAndSignedFor(t *testing.T) {
	start(t)
	mux := http.NewServeMux()
	apps := assert.Must(appRoutes(reg, mux))
	pending, _, err := reg.Conversations.CreatePending(t.Context(), alice)
	assert.OK(t, err)
	_, c, err := assert.Must(reg.Conversations.TryPending(t.Context(), pending)).Complete(t.Context(), alice, apps.Options()...)
	assert.OK(t, err)
	form := "grant_type=refresh_token&refresh_token=" + string(assert.Must(apps.Issue(t.Context(), c)).Refresh)
	assert.Equal(t, "a refresh", webtest.Serve(mux, webtest.Jar{}.Form("/token", form)).Code, http.StatusOK)

	for secret, listed := range map[string]bool{"right": true, "wrong": false} {
		r := httptest.NewRequest(http.MethodGet, "/v1/users/alice/conversations", nil)
		r.SetBasicAuth("shop", secret)
		assert.Equal(t, "listed for the "+secret+" secret", strings.Contains(webtest.Serve(assert.Must(management(reg, sessions, "right")), r).Body.String(), string(c.ID)), listed)
	}

	signer := assert.Must(servicejwt.New(servicejwt.Config{Keys: []crypto.Signer{ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))}}))
	outgoing := httptest.NewRequest(http.MethodGet, "/", nil)
	assert.Is(t, "a call for nobody", callOrders(signer, outgoing, outgoing), registry.ErrNotFound)
	assert.OK(t, callOrders(signer, outgoing.WithContext(registry.NewContext(t.Context(), c)), outgoing))
	assert.Equal(t, "the header is a JWT", strings.HasPrefix(outgoing.Header.Get("Authorization"), "Bearer ey"), true)
}
