//go:build unix

package examples

import (
	"fmt"
	"html/template"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/suites/slow/chromium"
)

// withPostedLogin is the recipe of docs/http.md.
func withPostedLogin(mux *http.ServeMux, sessions *httpsession.Manager, finishLogin http.HandlerFunc) http.Handler {
	again := template.Must(template.New("").Parse(`<!doctype html><title>Signing in</title>
	<form method="post" action="/sso/finish">
		{{range $name, $value := .}}<input type="hidden" name="{{$name}}" value="{{$value}}">{{end}}
		<button>Continue</button>
	</form>
	<script>document.forms[0].submit()</script>`))

	mux.HandleFunc("POST /sso/callback", func(w http.ResponseWriter, r *http.Request) {
		fields := map[string]string{}
		for _, name := range []string{"code", "state"} { // for SAML, SAMLResponse and RelayState
			fields[name] = r.PostFormValue(name)
		}
		w.Header().Set("Cache-Control", "no-store")
		if err := again.Execute(w, fields); err != nil {
			slog.WarnContext(r.Context(), "the page was not sent", "error", err)
		}
	})
	mux.HandleFunc("POST /sso/finish", finishLogin) // checks the fields, then calls sessions.Login

	protection := http.NewCrossOriginProtection()
	protection.AddInsecureBypassPattern("POST /sso/callback")
	handler := protection.Handler(sessions.Wrap(mux))
	return handler
}

func TestTheManualHasTheRecipeThatIsTested(t *testing.T) {
	manual, err := os.ReadFile(testenv.Checkout() + "/docs/http.md")
	assert.OK(t, err)
	source, err := os.ReadFile("crosssite_test.go")
	assert.OK(t, err)
	recipe := strings.ReplaceAll(find(t, string(source), `(?s)func withPostedLogin.*?\n\t(.*?)\n\treturn handler`), "\n\t", "\n")
	if !strings.Contains(string(manual), "```go\n"+recipe+"\n```") {
		t.Errorf("docs/http.md lacks:\n%s", recipe)
	}
}

// servePage serves one page, as a site of its own.
func servePage(t *testing.T, name, page string) string {
	return serveAs(t, name, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<!doctype html>", page) }))
}

func crossSiteScenes(tab chromium.Tab) {
	provider := func(t *testing.T, action string) string {
		return servePage(t, "provider", `<form method="post" action="`+action+`"><button id="allow" name="code" value="erin">Allow</button></form>`)
	}

	tab.Scene("a login by a cross-site POST keeps the cart", func(b chromium.Tab) {
		s := newShop(b.T, httpsession.Config{})
		site := serveAs(b.T, "shop", withPostedLogin(s.ServeMux, s.sessions, s.logInAs("code")))
		b.Do(chromedp.Navigate(site))
		b.Follow("#add")
		b.Do(chromedp.Navigate(provider(b.T, site+"/sso/finish")))
		b.Follow("#allow")
		b.Sees("body", "cross-origin request detected")

		b.Do(chromedp.Navigate(provider(b.T, site+"/sso/callback")))
		b.Follow("#allow")
		b.Sees("#state", "user=erin cart=tea.")
		b.Follow("#logout")
		b.Sees("#state", "user= cart=.")
	})

	tab.Scene("without the recipe the cart is lost and stays so", func(b chromium.Tab) {
		s := newShop(b.T, httpsession.Config{})
		s.Handle("POST /sso/callback", s.logInAs("code"))
		site := serveAs(b.T, "shop", s.sessions.Wrap(s))
		b.Do(chromedp.Navigate(site))
		b.Follow("#add")
		b.Sees("#state", "user= cart=tea.")
		b.Do(chromedp.Navigate(provider(b.T, site+"/sso/callback")))
		b.Follow("#allow")
		b.Sees("#state", "user=erin cart=.")
		b.Follow("#logout")
		b.Sees("#state", "user= cart=.")
	})

	tab.Scene("a third-party frame keeps its login only if partitioned", func(b chromium.Tab) {
		const host = `<script>onmessage = e => document.body.insertAdjacentHTML("beforeend", "<p id=state>" + e.data)</script><iframe src="%s"></iframe>`
		for want, cfg := range map[string]httpsession.Config{
			"user=erin cart=.": {Partitioned: true},
			"user= cart=.":     {SameSite: http.SameSiteNoneMode},
		} {
			s := newShop(b.T, cfg)
			site := serveAs(b.T, "shop"+fmt.Sprint(cfg.Partitioned), s.handler())
			for _, page := range []string{"/?sign-in", "/"} {
				b.Do(chromedp.Navigate(servePage(b.T, "host", fmt.Sprintf(host, site+page))))
				b.Sees("#state", want)
			}
			wantConversations(b.T, s.reg, "erin", 1)
			b.Do(chromedp.Navigate(site))
			b.Sees("#state", "user= cart=.")
		}
	})
}
