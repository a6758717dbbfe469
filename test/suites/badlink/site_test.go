package badlink

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

// grace is that of a step-up and a switch, and the site gives its rotations the same.
const grace = 10 * time.Second

// newSite returns one instance of an app that makes every kind of change, and takes a form's word for who the user is.
func newSite(reg *registry.Registry) http.Handler {
	sessions, mux := assert.Must(httpsession.New(reg, httpsession.Config{})), http.NewServeMux()
	handle := func(pattern string, guarded bool, act func(http.ResponseWriter, *http.Request, *registry.Conversation) error) {
		var h http.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			assert.Check(r.ParseForm())
			c, _ := registry.FromContext(r.Context())
			err := act(w, r, c)
			switch c, _ = registry.FromContext(r.Context()); {
			case errors.Is(err, registry.ErrRotated), errors.Is(err, registry.ErrImpersonating), errors.Is(err, registry.ErrLimit):
				http.Error(w, err.Error(), http.StatusPreconditionFailed)
			case errors.Is(err, registry.ErrNotFound):
				http.Error(w, err.Error(), http.StatusUnauthorized)
			case err != nil:
				http.Error(w, err.Error(), http.StatusInternalServerError)
			case !c.Anonymous():
				fmt.Fprintf(w, "%s\n%s\n%s", c.Identity.UserID, sessions.FormField(r), strings.Join(c.AttributeNames(), " "))
			}
		})
		if guarded {
			h = sessions.RequireLogin(h)
		}
		mux.Handle(pattern, h)
	}
	named := func(r *http.Request) identity.Identity {
		return identity.Identity{UserID: r.FormValue("user"), Roles: []string{"admins"}, Subject: identity.Subject{SingleLogin: r.Form.Has("single")}}
	}
	method := func(r *http.Request) registry.Option { return registry.WithMethods(r.FormValue("name")) }

	handle("GET /", true, func(http.ResponseWriter, *http.Request, *registry.Conversation) error { return nil })
	handle("GET /rotate", true, func(w http.ResponseWriter, r *http.Request, _ *registry.Conversation) error {
		return sessions.Rotate(w, r, grace)
	})
	handle("POST /cart", false, func(w http.ResponseWriter, r *http.Request, _ *registry.Conversation) error {
		c, err := sessions.Start(w, r)
		if err != nil {
			return err
		}
		return registry.Attr[bool](r.FormValue("name")).Set(r.Context(), c, true)
	})
	handle("POST /write", true, func(_ http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
		return registry.Attr[bool](r.FormValue("name")).Set(r.Context(), c, true)
	})
	handle("POST /login", false, func(w http.ResponseWriter, r *http.Request, _ *registry.Conversation) error {
		return assert.ErrorOf(sessions.Login(w, r, named(r)))
	})
	handle("POST /password", false, func(w http.ResponseWriter, r *http.Request, _ *registry.Conversation) error {
		return assert.ErrorOf(sessions.BeginLogin(w, r, named(r), 0))
	})
	handle("POST /code", false, func(w http.ResponseWriter, r *http.Request, _ *registry.Conversation) error {
		if _, err := sessions.PendingLogin(w, r); err != nil {
			return err
		}
		return assert.ErrorOf(sessions.CompleteLogin(w, r, func(pending *registry.Conversation) (identity.Identity, error) { return pending.Identity, nil }))
	})
	handle("POST /step-up", true, func(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
		return assert.ErrorOf(sessions.Reauthenticate(w, r, c.Identity, method(r)))
	})
	handle("POST /switch", true, func(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
		return assert.ErrorOf(sessions.SetIdentity(w, r, identity.Identity{UserID: c.Identity.UserID, Roles: []string{"admins", r.FormValue("name")}}))
	})
	handle("POST /step-up-and-switch", true, func(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
		if _, err := sessions.Reauthenticate(w, r, c.Identity, method(r)); err != nil {
			return err
		}
		return assert.ErrorOf(sessions.SetIdentity(w, r, identity.Identity{UserID: c.Identity.UserID, Roles: []string{"admins", "root"}}))
	})
	handle("POST /impersonate", true, func(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
		return assert.ErrorOf(sessions.Impersonate(w, r, identity.Identity{UserID: "customer of " + c.Identity.UserID}))
	})
	handle("POST /stop", false, func(w http.ResponseWriter, r *http.Request, _ *registry.Conversation) error {
		return sessions.StopImpersonating(w, r)
	})
	handle("POST /logout", false, func(w http.ResponseWriter, r *http.Request, _ *registry.Conversation) error {
		return sessions.Logout(w, r)
	})
	return sessions.Wrap(mux)
}
