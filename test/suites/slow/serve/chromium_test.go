//go:build unix

package serve

import (
	"context"
	"os"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// chromium is a headless browser that can reach only loopback.
type chromium struct {
	t   *testing.T
	ctx context.Context
}

func startChromium(t *testing.T) chromium {
	opts := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(testenv.Program(t, "chromium")), chromedp.StartTimeout(testenv.Patience), chromedp.DisableGPU,
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), // the sandbox does not start as root
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	limited, cancel := context.WithTimeout(context.Background(), 10*testenv.Patience)
	allocator, release := chromedp.NewExecAllocator(limited, opts...)
	ctx, quit := chromedp.NewContext(allocator)
	t.Cleanup(func() { quit(); release(); cancel() })
	return chromium{t, ctx}
}

func (c chromium) do(steps ...chromedp.Action[chromedp.Void]) {
	c.t.Helper()
	assert.OK(c.t, chromedp.Do(c.ctx, steps...))
}

// follow clicks, and waits for the page that the redirects end at.
func (c chromium) follow(button chromedp.CSS) {
	c.t.Helper()
	_, err := chromedp.RunResponse(c.ctx, chromedp.Click(button))
	assert.OK(c.t, err)
}

func (c chromium) value(expression string) string {
	c.t.Helper()
	text, err := chromedp.Run(c.ctx, chromedp.Evaluate[string](expression))
	assert.OK(c.t, err)
	return text
}
