//go:build unix

package serve

import (
	"bytes"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/oidctest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// guarded is an app behind a proxy and two replicas, with a provider and a webhook.
type guarded struct {
	proxy string
	// Users log in at home. The shop is outside home's domain, and needs --host.
	home, shop string
	provider   *oidctest.Provider
	rollcall   *pair
	env        []string
	// bodies has a line for each request that has reached the app, and webhooks one for each event.
	bodies, webhooks *testenv.Log
}

// startGuarded puts the shop's URL in place of an argument "SHOP".
func startGuarded(t *testing.T, proxy string, args ...string) guarded {
	front := testenv.FreeAddress(t)
	_, port, _ := net.SplitHostPort(front)
	g := guarded{
		proxy: proxy, home: "http://app.example.test:" + port, shop: "http://shop.test:" + port,
		provider: oidctest.Shared(t), bodies: new(testenv.Log), webhooks: new(testenv.Log),
	}
	id, secret := g.provider.AddClient(t, oidctest.Client{RedirectURL: g.home + "/.rollcall/callback"})
	g.env = []string{"ROLLCALL_CLIENT_SECRET=" + secret, "ROLLCALL_WEBHOOK_SECRETS=shop:" + newWebhookSecret(), "ROLLCALL_SIGNING_KEYS=" + newSigningKey("EC")}
	all := []string{
		"--issuer", g.provider.Issuer, "--client-id", id, "--public-url", g.home, "--allow", "everyone", "--roles-claim", "roles",
		"--webhook", "shop=http://" + startRecorder(t, g.webhooks),
	}
	for _, arg := range args {
		all = append(all, strings.Replace(arg, "SHOP", g.shop, 1))
	}
	g.rollcall = startPairWith(t, redistest.Start(t), all, g.env...)
	startProxy(t, proxy, front, strings.TrimPrefix(g.rollcall.public, "http://"), startRecorder(t, g.bodies))
	return g
}

// startRecorder returns the address of an [echo] that also logs each request's body.
func startRecorder(t *testing.T, log *testenv.Log) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		fmt.Fprintf(log, "%s\n", body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		echo(w, r)
	}))
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

// restart replaces a replica. The arguments override the earlier ones.
func (g guarded) restart(replica int, args ...string) {
	g.rollcall.args = append(g.rollcall.args, args...)
	g.rollcall.replace(replica, g.env...)
}

// newUser returns the browser of an admin whom no other test has. It has not logged in.
func (g guarded) newUser(t *testing.T) *visitor {
	name := "user-" + rand.Text()
	g.provider.AddAccount(t, oidctest.Account{Subject: name, Claims: employee})
	return newVisitor(t, name, ownersAddress)
}

// logIn returns the browser of a new user, who has come in at a host.
func (g guarded) logIn(t *testing.T, host string) *visitor {
	t.Helper()
	v := g.newUser(t)
	v.wantApp(v.Submit(v.Get(host+"/"), oidctest.SignIn(v.user)))
	return v
}

// manage calls the private port as a manager.
func (g guarded) manage(t *testing.T, method, path, contentType, body string) webtest.Page {
	t.Helper()
	return webtest.Send(t, method, g.rollcall.private+path, body,
		"Content-Type", contentType, "Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(managerCredentials)))
}
