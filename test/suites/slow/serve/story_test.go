//go:build unix

package serve

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/oidctest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/suites/slow/chromium"
)

// startNodeApp runs the app that docs/serve.md shows, which has no Rollcall code.
func startNodeApp(t *testing.T, address, secret string) *testenv.Process {
	docs, err := os.ReadFile(filepath.Join(testenv.Checkout(), "docs", "serve.md"))
	assert.OK(t, err)
	_, program, _ := strings.Cut(string(docs), "```js\n")
	program, _, _ = strings.Cut(program, "```")
	cmd := exec.Command(testenv.Program(t, "node"), "--eval", program)
	cmd.Env = []string{"NODE_PATH=" + filepath.Join(oidctest.NodeDir(t), "node_modules"), "PORT=" + strings.Split(address, ":")[1], "WEBHOOK_SECRET=" + secret}
	p := testenv.Start(t, cmd)
	await(t, p, "http://"+address+"/logouts", http.StatusBadRequest) // it refuses what is not signed
	return p
}

func newWebhookSecret() string {
	return "whsec_" + base64.StdEncoding.EncodeToString([]byte(rand.Text()))
}

// runGoService runs a listener of its own group, and logs its logouts.
func runGoService(t *testing.T, reg *registry.Registry) *testenv.Log {
	log := new(testenv.Log)
	listener := expiry.Listener{Registry: reg, Group: "billing", Logout: func(_ context.Context, e registry.Ended) error {
		_, err := fmt.Fprintf(log, "%s is logged out of %s: %s\n", e.Identity.UserID, e.ID, e.Reason)
		return err
	}}
	assert.OK(t, listener.Enrol(t.Context()))
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() { assert.Equal(t, "the listener's error", listener.Run(t.Context()), nil) })
	return log
}

// withProvider registers an app at front, and returns what "rollcall serve" needs to log its users in.
func withProvider(t testing.TB, provider *oidctest.Provider, front string) (env, args []string) {
	provider.AddAccount(t, oidctest.Account{Subject: "Zoë", Claims: map[string]any{"roles": []string{"night shift"}, "groups": []string{"sales"}}})
	id, secret := provider.AddClient(t, oidctest.Client{
		RedirectURL: front + "/.rollcall/callback", BackChannelLogoutURL: front + "/.rollcall/backchannel-logout", PostLogoutURL: front + "/",
	})
	file := filepath.Join(t.TempDir(), "client-secret")
	assert.OK(t, os.WriteFile(file, []byte("\ufeff"+secret+"\r\n"), 0o600))
	return []string{"ROLLCALL_CLIENT_SECRET_FILE=" + file}, []string{
		"--issuer", provider.Issuer, "--client-id", id, "--public-url", front, "--post-logout-url", front + "/",
		"--roles-claim", "roles", "--groups-claim", "groups", "--insecure-http", "--allow", "everyone",
	}
}

func TestALogoutAtTheProviderReachesTheBrowserAGoServiceAndANodeAppThatWasDown(t *testing.T) {
	t.Parallel()
	redis, provider, tab := redistest.Start(t), oidctest.Shared(t), chromium.Start(t)
	reg := newRegistry(t, redis, "")
	billing := runGoService(t, reg)
	front, appAddress, secret := testenv.FreeAddress(t), testenv.FreeAddress(t), newWebhookSecret()
	page := "http://" + front + "/orders?open=1"
	app := startNodeApp(t, appAddress, secret)
	env, args := withProvider(t, provider, "http://"+front)
	// The app knows only the second secret, as during a rotation.
	env = append(env, "ROLLCALL_WEBHOOK_SECRETS=shop:"+newWebhookSecret()+" shop:"+secret)
	args = append(args, "--webhook", "shop=http://"+appAddress+"/logouts")
	rollcall := startServe(t, redis, env, args...)
	startProxy(t, "caddy", front, rollcall.listen, appAddress)

	tab.Do(chromedp.Navigate(page), chromedp.SendKeys(chromedp.CSS("#login"), "Zoë"))
	tab.Follow("#sign-in")
	assert.Equal(t, "the address", tab.Value("location.href"), page)
	assert.Equal(t, "the page", tab.Value("document.body.innerText"), "Hello, Zoë (night shift)")
	conversations, err := reg.Conversations.List(t.Context(), "Zoë")
	if err != nil || len(conversations) != 1 {
		t.Fatalf("the Go service sees %d conversations, %v", len(conversations), err)
	}
	logout := fmt.Sprintf("Zoë is logged out of %s: revoked\n", conversations[0].ID)

	app.Kill()
	tab.Do(chromedp.Navigate(provider.LogoutURL()))
	tab.Follow("#sign-out")
	tab.Do(chromedp.WaitVisible(chromedp.CSS("#signed-out")), chromedp.Navigate(page))
	assert.Equal(t, "the page's title after the logout", tab.Value("document.title"), "Sign in")
	testenv.Eventually(t, "the Go service's logout", func() bool { return billing.Contains(logout) })
	testenv.Eventually(t, "a webhook that fails", func() bool { return strings.Contains(rollcall.Output(), "webhook shop: ") })

	rollcall.Signal(t, syscall.SIGTERM)
	assert.Equal(t, "the exit", rollcall.Wait(), nil)
	app = startNodeApp(t, appAddress, secret)
	startServe(t, redis, env, args...)
	testenv.Eventually(t, "the app's webhook", func() bool { return app.Output() == logout })
	assert.Equal(t, "the Go service's logouts", billing.String(), logout)
	assert.Equal(t, "the secret in the log", strings.Contains(rollcall.Output(), strings.TrimPrefix(secret, "whsec_")), false)
}
