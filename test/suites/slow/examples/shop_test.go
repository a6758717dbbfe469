//go:build unix

package examples

import (
	"fmt"
	"html"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const cart = registry.Attr[string]("cart")

// shop is for what the portal cannot show: it has a cart for visitors, and secure cookies.
type shop struct {
	*http.ServeMux
	reg      *registry.Registry
	redis    *registrytest.Server
	sessions *httpsession.Manager
}

// shopPage also tells a page that has it in a frame what it says.
const shopPage = `<!doctype html><p id="state">user=%s cart=%s.</p>
<form method="post" action="/cart"><button id="add">Add</button></form>
<form method="post" action="/login" name="login">%s<button id="login" name="user" value="erin">Sign in</button></form>
<form method="post" action="/logout"><button id="logout">Sign out</button></form>
<script>
if (location.search == "?sign-in") document.getElementById("login").click();
else parent.postMessage(document.getElementById("state").textContent, "*");
</script>`

func newShop(t *testing.T, cfg httpsession.Config) shop {
	reg, server := registrytest.New(t, registry.Config{OpTimeout: testenv.Patience})
	sessions, err := httpsession.New(reg, cfg)
	assert.OK(t, err)
	s := shop{http.NewServeMux(), reg, server, sessions}
	s.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) {
		c, _ := registry.FromContext(r.Context())
		user := ""
		if !c.Anonymous() {
			user = c.Identity.UserID
		}
		item, _, _ := cart.Get(c)
		w.Header().Set("Cache-Control", "no-store")
		fmt.Fprintf(w, shopPage, html.EscapeString(user), item, httpsession.LoginField())
	})
	s.Handle("POST /cart", thenHome(func(w http.ResponseWriter, r *http.Request) error {
		c, err := sessions.Start(w, r)
		if err != nil {
			return err
		}
		return cart.Set(r.Context(), c, "tea")
	}))
	s.Handle("POST /login", s.logInAs("user"))
	s.Handle("POST /logout", thenHome(sessions.Logout))
	return s
}

// logInAs takes a field of the form for the name of a user who has been authenticated.
func (s shop) logInAs(field string) http.HandlerFunc {
	return thenHome(func(w http.ResponseWriter, r *http.Request) error {
		_, err := s.sessions.Login(w, r, identity.Identity{UserID: r.PostFormValue(field)})
		return err
	})
}

func thenHome(act func(http.ResponseWriter, *http.Request) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := act(w, r); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		http.Redirect(w, r, "/", http.StatusSeeOther)
	}
}

func (s shop) handler() http.Handler {
	return http.NewCrossOriginProtection().Handler(s.sessions.Wrap(s))
}

// serveAs serves on loopback with TLS, under a name that makes it a site of its own to the browser.
func serveAs(t *testing.T, name string, h http.Handler) string {
	server := httptest.NewTLSServer(h)
	t.Cleanup(server.Close)
	return strings.Replace(server.URL, "127.0.0.1", name+".test", 1)
}
