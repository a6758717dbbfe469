//go:build unix

package examples

import (
	"context"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"github.com/rollcall/rollcall/test/rigs/testenv"
)

var screenshots = flag.String("screenshots", "", "a `directory` for the browser test's screenshots")

// browser is a headless Chromium with a profile of its own.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func startBrowser(t *testing.T) browser {
	opts := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(testenv.Program(t, "chromium")), chromedp.DisableGPU, chromedp.StartTimeout(testenv.Patience),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-background-networking", true),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-sync", true),
		chromedp.Flag("host-resolver-rules", "MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
		chromedp.IgnoreCertErrors, chromedp.Flag("test-third-party-cookie-phaseout", true))
	if os.Geteuid() == 0 { // Chromium's sandbox does not start as root
		opts = append(opts, chromedp.NoSandbox)
	}
	ctx, cancel := context.WithTimeout(context.Background(), 20*testenv.Patience)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, opts...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	b := browser{t, ctx}
	b.do(chromedp.Navigate("about:blank")) // Chromium lives as long as the context of its first step
	return b
}

// scene runs a subtest in a wide window, without cookies. One that fails leaves
// time for the others.
func (b browser) scene(name string, play func(browser)) {
	b.t.Run(name, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(b.ctx, 3*testenv.Patience)
		defer cancel()
		b := browser{t, ctx}
		b.do(chromedp.Navigate("about:blank"), chromedp.EmulateViewport(1120, 480))
		if _, err := chromedp.Call(ctx, network.ClearBrowserCookies, cdp.Empty{}); err != nil {
			t.Fatal(err)
		}
		play(b)
		b.do(chromedp.Navigate("about:blank")) // closes the page's event stream
	})
}

// value returns what a JavaScript expression gives, as text.
func (b browser) value(expression string) string {
	b.t.Helper()
	text, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")"))
	if err != nil {
		b.t.Fatal(err)
	}
	return text
}

func (b browser) has(expression, want string) {
	b.t.Helper()
	if got := b.value(expression); got != want {
		b.t.Errorf("%s is %q, want %q", expression, got, want)
	}
}

func (b browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

// follow clicks a link or a button, and waits for the next page.
func (b browser) follow(selector chromedp.CSS) {
	b.t.Helper()
	if _, err := chromedp.RunResponse(b.ctx, chromedp.Click(selector)); err != nil {
		b.t.Fatal(err)
	}
}

// sees waits until the element is visible, and checks the text of the whole page.
func (b browser) sees(selector chromedp.CSS, want string) string {
	b.t.Helper()
	b.do(chromedp.WaitVisible(selector))
	text, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("document.body.innerText"))
	if err != nil || !strings.Contains(text, want) {
		b.t.Fatalf("the page says %q, %v; want %q", text, err, want)
	}
	return text
}

func (b browser) fill(selector chromedp.CSS, text string) {
	b.t.Helper()
	b.do(chromedp.SendKeys(selector, text))
}

func (b browser) logIn(name, password string) {
	b.t.Helper()
	b.fill("#name", name)
	b.fill("#password", password)
	b.follow("#login")
}

// fits checks that the page does not overflow a phone's screen, and takes a screenshot at both widths.
func (b browser) fits(name string) {
	b.t.Helper()
	b.screenshot(name)
	b.do(chromedp.EmulateViewport(390, 700))
	if over := b.value(`[...document.querySelectorAll("html, .card")].filter(e => e.scrollWidth > e.clientWidth).map(e => e.tagName)`); over != "" {
		b.t.Errorf("on %s, %s overflows", name, over)
	}
	b.screenshot(name + "-narrow")
	b.do(chromedp.EmulateViewport(1120, 480))
}

func (b browser) screenshot(name string) {
	b.t.Helper()
	if *screenshots == "" {
		return
	}
	png, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
	if err == nil {
		err = os.WriteFile(filepath.Join(*screenshots, "portal-"+name+".png"), png, 0o644)
	}
	if err != nil {
		b.t.Fatal(err)
	}
}
