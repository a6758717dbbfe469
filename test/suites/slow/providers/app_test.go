package providers

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"testing"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// app is the client "app" of a provider. Each of its pages says "USER at ADDRESS".
type app struct {
	t   *testing.T
	url string
	mux *http.ServeMux
	reg *registry.Registry
	log testenv.Log
}

func newApp(t *testing.T) *app {
	a := &app{t: t, mux: http.NewServeMux()}
	server := httptest.NewServer(a.mux)
	t.Cleanup(server.Close)
	a.url = server.URL
	return a
}

// start runs the provider, which is to listen at the addresses, and then sets the app up for it.
func (a *app) start(provider *exec.Cmd, cfg openid.Config, addresses ...string) {
	provider.Dir = a.t.TempDir()
	process := testenv.Start(a.t, provider)
	a.t.Cleanup(func() {
		if a.t.Failed() {
			a.t.Logf("the app's log:\n%s\nthe provider's:\n%s", a.log.String(), process.Output())
		}
	})
	for _, address := range addresses {
		process.Await(a.t, address, func() bool { return testenv.Listens(address) })
	}

	cfg.ClientID, cfg.ClientSecret, cfg.InsecureHTTP = "app", identity.NewPassword("secret"), true
	cfg.RedirectURL, cfg.PostLogoutURL = a.url+"/auth/callback", a.url+"/bye"
	if cfg.HTTPClient == nil {
		cfg.HTTPClient = webtest.NewClient()
	}
	a.reg = assert.Must(registry.New(redistest.Start(a.t).NewClient(a.t), registry.Config{Logger: a.log.Logger(), OpTimeout: testenv.Patience}))
	sessions := assert.Must(httpsession.New(a.reg, httpsession.Config{InsecureHTTP: true, LoginURL: "/auth/login"}))
	client := assert.Must(openid.New(a.reg, sessions, cfg))
	page := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		user := "nobody"
		if c, _ := registry.FromContext(r.Context()); !c.Anonymous() {
			user = c.Identity.UserID
		}
		fmt.Fprint(w, user, " at ", r.URL)
	})
	a.mux.HandleFunc("/auth/login", client.Login)
	a.mux.HandleFunc("/auth/callback", client.Callback)
	a.mux.HandleFunc("/auth/logout", client.Logout)
	a.mux.HandleFunc("/auth/backchannel", client.BackChannelLogout)
	a.mux.Handle("/", sessions.Wrap(page))
	a.mux.Handle("/private", sessions.RequireLogin(page))
	a.mux.Handle("/admin", sessions.RequireRole("admins")(page))
	a.mux.Handle("/recent", sessions.RequireRecentLogin(time.Hour)(page))
}

// conversation returns the only one that the user has.
func (a *app) conversation(user string) *registry.Conversation {
	a.t.Helper()
	all, err := a.reg.Conversations.List(a.t.Context(), user)
	if err != nil || len(all) != 1 {
		a.t.Fatalf("%s has %d conversations, want one; %v", user, len(all), err)
	}
	return all[0]
}

// revoke ends the user's one conversation, and waits until a listener has remembered that.
func (a *app) revoke(user string) {
	a.t.Helper()
	remembered := make(chan error, 8)
	listener := &expiry.Listener{Registry: a.reg, Logout: func(ctx context.Context, e registry.Ended) error {
		remembered <- openid.RememberRevocation(ctx, a.reg, e)
		return nil
	}}
	assert.OK(a.t, listener.Enrol(a.t.Context()))
	defer testenv.Background(a.t, listener.Run)()
	assert.OK(a.t, assert.ErrorOf(a.reg.Conversations.EndUser(a.t.Context(), user)))
	assert.OK(a.t, testenv.Receive(a.t, "the listener", remembered))
}
