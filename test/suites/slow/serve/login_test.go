//go:build unix

package serve

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/oidctest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

func TestLoginAndBothLogoutsThroughEachProxy(t *testing.T) {
	t.Parallel()
	redis, provider := redistest.Start(t), oidctest.Shared(t)
	app := httptest.NewServer(http.HandlerFunc(echo))
	defer app.Close()
	for name := range proxies {
		t.Run(name, func(t *testing.T) {
			address := freeAddress(t)
			front := "http://" + address
			env, args := withProvider(t, provider, front)
			startProxy(t, name, address, startServe(t, redis, env, append(args, "--prefix", name)...).listen, app.Listener.Addr().String())
			b := oidctest.NewBrowser(t)
			logIn := func() {
				t.Helper()
				page := b.SignIn(b.Get(front+"/a%20b?c=1&d=2"), "Zoë")
				if !strings.HasPrefix(page.Body, "app: GET /a%20b?c=1&d=2 ") ||
					!strings.HasSuffix(page.Body, " Rollcall-Memberships=member:%2Fsales Rollcall-Roles=night%20shift Rollcall-User=Zo%C3%AB") {
					t.Fatalf("%s says %d %s", page.URL, page.Status, page.Body)
				}
			}
			asksToSignIn := func(page oidctest.Page) bool { return strings.Contains(page.Body, `id="sign-in"`) }

			logIn()
			conversations, err := newRegistry(t, redis, name).Conversations.List(t.Context(), "Zoë")
			if err != nil || len(conversations) != 1 || conversations[0].Device.Address != "127.0.0.1" {
				t.Errorf("the user has %+v, %v", conversations, err)
			}
			assert.Equal(t, "after a logout in the app", asksToSignIn(b.SignOut(b.Post(front+"/.rollcall/logout", nil))), true)
			logIn()
			b.SignOut(b.Get(provider.LogoutURL()))
			assert.Equal(t, "after a logout at the provider", asksToSignIn(b.Get(front)), true)
		})
	}
}
