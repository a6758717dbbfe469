// Package chromium drives a real browser for tests. It is not in test/rigs because
// its driver would then enter the module graph of every app.
package chromium

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// Tab is the tab of a headless Chromium with a profile of its own. It reaches only
// loopback, to which every name that ends in ".test" leads.
type Tab struct {
	T   *testing.T
	Ctx context.Context
}

// Start starts a Chromium that ends with the test.
func Start(t *testing.T) Tab { return start(t) }

// StartWithDeviceKeys is [Start] for a Chromium that has Device Bound Session Credentials, with keys in software.
// Those need a certificate that it trusts, so it trusts that of package httptest.
func StartWithDeviceKeys(t *testing.T) Tab {
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	key := sha256.Sum256(server.Certificate().RawSubjectPublicKeyInfo)
	return start(t, chromedp.Flag("ignore-certificate-errors", false), chromedp.Flag("ignore-certificate-errors-spki-list", base64.StdEncoding.EncodeToString(key[:])),
		chromedp.Flag("enable-features", "NetworkService,NetworkServiceInProcess,DeviceBoundSessions:RefreshQuota/false,EnableBoundSessionCredentialsSoftwareKeysForManualTesting"))
}

func start(t *testing.T, more ...chromedp.ExecAllocatorOption) Tab {
	opts := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(testenv.Program(t, "chromium")), chromedp.DisableGPU, chromedp.StartTimeout(testenv.Patience),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), // the sandbox does not start as root
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-background-networking", true),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-sync", true),
		chromedp.Flag("host-resolver-rules", "MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.IgnoreCertErrors, chromedp.Flag("test-third-party-cookie-phaseout", true))
	ctx, cancel := context.WithTimeout(context.Background(), 20*testenv.Patience)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(opts, more...)...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	b := Tab{t, ctx}
	b.Do(chromedp.Navigate("about:blank")) // Chromium lives as long as the context of its first step
	return b
}

// Scene runs a subtest in a wide window, without cookies. A scene that fails leaves
// time for the others.
func (b Tab) Scene(name string, play func(Tab)) {
	b.T.Run(name, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(b.Ctx, 3*testenv.Patience)
		defer cancel()
		b := Tab{t, ctx}
		b.Do(chromedp.Navigate("about:blank"), Wide())
		assert.OK(t, assert.ErrorOf(chromedp.Call(ctx, network.ClearBrowserCookies, cdp.Empty{})))
		play(b)
		b.Do(chromedp.Navigate("about:blank")) // closes the page's event stream
	})
}

// Wide gives the window the size with which a scene starts.
func Wide() chromedp.Action[chromedp.Void] { return chromedp.EmulateViewport(1120, 480) }

// Do runs the steps in turn.
func (b Tab) Do(steps ...chromedp.Action[chromedp.Void]) {
	b.T.Helper()
	assert.OK(b.T, chromedp.Do(b.Ctx, steps...))
}

// Fill types into a field.
func (b Tab) Fill(selector chromedp.CSS, text string) {
	b.T.Helper()
	b.Do(chromedp.SendKeys(selector, text))
}

// Follow clicks a link or a button, and waits for the page that the redirects end at.
func (b Tab) Follow(selector chromedp.CSS) {
	b.T.Helper()
	b.Do(chromedp.WaitVisible(selector))
	b.Value("window.clickedHere = true")
	assert.OK(b.T, assert.ErrorOf(chromedp.RunResponse(b.Ctx, chromedp.Click(selector))))
	// The new page itself must answer. Chromium can abort a navigation that starts straight after the driver's event.
	testenv.Eventually(b.T, "the next page to load", func() bool {
		loaded, _ := chromedp.Run(b.Ctx, chromedp.Evaluate[bool](`!window.clickedHere && document.readyState == "complete"`)) // it fails between pages
		return loaded
	})
}

// Value returns what a JavaScript expression gives, as text.
func (b Tab) Value(expression string) string {
	b.T.Helper()
	text, err := chromedp.Run(b.Ctx, chromedp.Evaluate[string]("String("+expression+")"))
	assert.OK(b.T, err)
	return text
}

// Has checks what a JavaScript expression gives.
func (b Tab) Has(expression, want string) {
	b.T.Helper()
	assert.Equal(b.T, expression, b.Value(expression), want)
}

// Sees waits until the element is visible. It checks that the page's text contains want, and returns that text.
func (b Tab) Sees(selector chromedp.CSS, want string) string {
	b.T.Helper()
	b.Do(chromedp.WaitVisible(selector))
	text := b.Value("document.body.innerText")
	if !strings.Contains(text, want) {
		b.T.Fatalf("the page says %q; want %q", text, want)
	}
	return text
}
