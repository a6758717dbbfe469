//go:build unix

package examples

import (
	"flag"
	"os"
	"path/filepath"

	"github.com/chromedp/chromedp"

	"github.com/rollcall/rollcall/test/suites/slow/chromium"
)

var screenshots = flag.String("screenshots", "", "a `directory` for the browser test's screenshots")

func signIn(b chromium.Tab, name, password string) {
	b.T.Helper()
	b.Fill("#name", name)
	b.Fill("#password", password)
	b.Follow("#login")
}

// fits checks that the page does not overflow a phone's screen, and takes a screenshot at both widths.
func fits(b chromium.Tab, name string) {
	b.T.Helper()
	screenshot(b, name)
	b.Do(chromedp.EmulateViewport(390, 700))
	if over := b.Value(`[...document.querySelectorAll("html, .card")].filter(e => e.scrollWidth > e.clientWidth).map(e => e.tagName)`); over != "" {
		b.T.Errorf("on %s, %s overflows", name, over)
	}
	screenshot(b, name+"-narrow")
	b.Do(chromium.Wide())
}

func screenshot(b chromium.Tab, name string) {
	b.T.Helper()
	if *screenshots == "" {
		return
	}
	png, err := chromedp.Run(b.Ctx, chromedp.FullScreenshot(100))
	if err == nil {
		err = os.WriteFile(filepath.Join(*screenshots, "portal-"+name+".png"), png, 0o644)
	}
	if err != nil {
		b.T.Fatal(err)
	}
}
