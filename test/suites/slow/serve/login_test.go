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
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func TestLoginAndBothLogoutsThroughEachProxy(t *testing.T) {
	t.Parallel()
	redis, provider := redistest.Start(t), oidctest.Shared(t)
	app := httptest.NewServer(http.HandlerFunc(echo))
	defer app.Close()
	for name := range proxies {
		t.Run(name, func(t *testing.T) {
			address := testenv.FreeAddress(t)
			front := "http://" + address
			env, args := withProvider(t, provider, front)
			startProxy(t, name, address, startServe(t, redis, env, append(args, "--prefix", name)...).listen, app.Listener.Addr().String())
			b := webtest.NewBrowser(t)
			logIn := func() {
				t.Helper()
				page := b.Submit(b.Get(front+"/a%20b?c=1&d=2"), oidctest.SignIn("Zoë"))
				if !strings.HasPrefix(page.Body, "app: GET /a%20b?c=1&d=2 ") ||
					!strings.HasSuffix(page.Body, " Rollcall-Memberships=member:%2Fsales Rollcall-Roles=night%20shift Rollcall-User=Zo%C3%AB") {
					t.Fatalf("%s says %d %s", page.URL, page.Status, page.Body)
				}
			}
			asksToSignIn := func(page webtest.Page) bool { return strings.Contains(page.Body, `id="sign-in"`) }

			logIn()
			conversations, err := newRegistry(t, redis, name).Conversations.List(t.Context(), "Zoë")
			if err != nil || len(conversations) != 1 || conversations[0].Device.Address != "127.0.0.1" {
				t.Errorf("the user has %+v, %v", conversations, err)
			}
			assert.Equal(t, "after a logout in the app", asksToSignIn(b.Submit(b.Post(front+"/.rollcall/logout", nil), oidctest.SignOut())), true)
			logIn()
			b.Submit(b.Get(provider.LogoutURL()), oidctest.SignOut())
			assert.Equal(t, "after a logout at the provider", asksToSignIn(b.Get(front)), true)
		})
	}
}
