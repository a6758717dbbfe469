// Package oidctest runs an OpenID Connect provider that we did not write, npm's oidc-provider, on
// loopback. It requires PKCE, sends back-channel logouts, and asks for no password or consent.
//
// Its pages suit a [webtest.Browser] and Chromium alike. To sign in, type an account's Subject into #login
// and click #sign-in. To sign out, open [Provider.LogoutURL] and click #sign-out; unless a client
// asked for another page, #signed-out follows, once the back-channel logouts have been answered.
package oidctest

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"sync"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// NodeDir returns the directory whose node_modules has oidc-provider and standardwebhooks.
// Without those, the test is skipped, or fails if CI is set.
func NodeDir(t testing.TB) string {
	t.Helper()
	dir := filepath.Join(testenv.Checkout(), "test", "rigs", "node")
	if _, err := os.Stat(filepath.Join(dir, "node_modules", ".package-lock.json")); err != nil {
		testenv.Lacks(t, `"npm ci" has not been run in test/rigs/node`)
	}
	return dir
}

// Provider is a running provider.
type Provider struct {
	// Issuer is its URL, which starts with http://127.0.0.1.
	Issuer string

	process *testenv.Process
}

var announcement = regexp.MustCompile(`(?m)^issuer (\S+)\n`)

// Start starts a provider that ends with the test. That takes a second or two; see [Shared].
func Start(t testing.TB) *Provider {
	t.Helper()
	cmd := exec.Command(testenv.Program(t, "node"), filepath.Join(NodeDir(t), "provider.mjs"))
	if _, err := cmd.StdinPipe(); err != nil { // it closes when this process ends
		t.Fatal(err)
	}
	p := &Provider{process: testenv.Start(t, cmd)}
	p.process.Await(t, "the provider to start", func() bool {
		if found := announcement.FindStringSubmatch(p.Output()); found != nil {
			p.Issuer = found[1]
		}
		return p.Issuer != ""
	})
	return p
}

var shared struct {
	sync.Mutex
	provider *Provider
}

// Shared returns one provider for all tests of a package. It ends with the test binary. Each test
// should add clients of its own, and no two should give one Subject different claims.
func Shared(t testing.TB) *Provider {
	t.Helper()
	shared.Lock()
	defer shared.Unlock()
	if shared.provider == nil {
		shared.provider = Start(noCleanup{t})
	}
	return shared.provider
}

type noCleanup struct{ testing.TB }

func (noCleanup) Cleanup(func()) {}

// Output returns what the provider has printed, which includes the outcome of each back-channel logout.
func (p *Provider) Output() string { return p.process.Output() }

// LogoutURL returns the page on which a user signs out at the provider.
func (p *Provider) LogoutURL() string { return p.Issuer + "/session/end" }

// SignIn is the answer to the sign-in page as an account. That page also takes amr (in place of the account's),
// ago (seconds by which to backdate auth_time), or cancel (a description for the error access_denied).
func SignIn(subject string) url.Values { return url.Values{"login": {subject}} }

// SignOut is the answer yes to the sign-out page.
func SignOut() url.Values { return url.Values{"logout": {"yes"}} }

// Client is an app to be registered. Only RedirectURL is required.
type Client struct {
	RedirectURL, PostLogoutURL, BackChannelLogoutURL string
	// NoSessionID leaves sid out of its ID tokens and logout tokens.
	NoSessionID bool
	// NoAuthTime leaves auth_time out of its ID tokens, unless max_age asks for it.
	NoAuthTime bool
	// Public gives it no secret.
	Public bool
	// Refreshes gives it refresh tokens for the scope offline_access. Each works once, and a second use revokes its successors.
	Refreshes bool
}

// AddClient registers an app, and returns the ID and the secret that the provider gave it.
func (p *Provider) AddClient(t testing.TB, c Client) (id, secret string) {
	t.Helper()
	request := struct {
		Redirects   []string `json:"redirect_uris"`
		PostLogouts []string `json:"post_logout_redirect_uris,omitempty"`
		BackChannel string   `json:"backchannel_logout_uri,omitempty"`
		SessionID   bool     `json:"backchannel_logout_session_required"`
		AuthTime    bool     `json:"require_auth_time"`
		Grants      []string `json:"grant_types,omitempty"`
		AuthMethod  string   `json:"token_endpoint_auth_method,omitempty"`
	}{Redirects: []string{c.RedirectURL}, BackChannel: c.BackChannelLogoutURL, SessionID: !c.NoSessionID, AuthTime: !c.NoAuthTime}
	if c.PostLogoutURL != "" {
		request.PostLogouts = []string{c.PostLogoutURL}
	}
	if c.Refreshes {
		request.Grants = []string{"authorization_code", "refresh_token"}
	}
	if c.Public {
		request.AuthMethod = "none"
	}
	var registered struct {
		ID     string `json:"client_id"`
		Secret string `json:"client_secret"`
	}
	if err := json.Unmarshal(p.post(t, "/reg", request), &registered); err != nil {
		t.Fatal(err)
	}
	return registered.ID, registered.Secret
}

// Account is a user of the provider.
type Account struct {
	Subject string
	// Methods are the amr of its logins.
	Methods []string
	// Claims go into its ID tokens: any of name, preferred_username, email, email_verified, roles and groups.
	// The claim teams is only in its userinfo, and needs the scope of that name.
	Claims map[string]any
}

// AddAccount adds a user, or replaces the one with that Subject.
func (p *Provider) AddAccount(t testing.TB, a Account) {
	t.Helper()
	p.post(t, "/accounts", a)
}

func (p *Provider) post(t testing.TB, path string, value any) []byte {
	t.Helper()
	body, err := json.Marshal(value)
	if err != nil {
		t.Fatal(err)
	}
	resp, err := webtest.NewClient().Post(p.Issuer+path, "application/json", bytes.NewReader(body))
	if err != nil {
		t.Fatalf("%v\n%s", err, p.Output())
	}
	defer resp.Body.Close()
	if body, err = io.ReadAll(resp.Body); err != nil || resp.StatusCode != http.StatusCreated {
		t.Fatalf("POST %s: %s, %v: %s", path, resp.Status, err, body)
	}
	return body
}
