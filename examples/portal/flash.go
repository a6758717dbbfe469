package main

import (
	"errors"
	"net/http"

	"github.com/rollcall/rollcall/registry"
)

const flash = registry.Attr[string]("flash")

// A form that ends its own conversation has nowhere to keep a message. So it leads
// to one of these addresses, which say what was done.
const (
	afterLogout              = loginPage + "?done=logout"
	afterOrganisationSignOut = loginPage + "?done=organisation"
)

var farewells = map[string]string{
	afterLogout:              "You have signed out.",
	afterOrganisationSignOut: "You have signed out everyone in the organisation, and this browser too.",
}

// finish ends a form on a page that confirms it, on whichever instance.
func finish(w http.ResponseWriter, r *http.Request, c *registry.Conversation, page, message string) error {
	// If the form has ended c itself, the page leads on to the login page, which says so.
	if err := flash.Set(r.Context(), c, message); err != nil && !errors.Is(err, registry.ErrNotFound) {
		return err
	}
	http.Redirect(w, r, page, http.StatusSeeOther)
	return nil
}

// confirmation returns what the last form has done, once.
func (in *instance) confirmation(r *http.Request) string {
	c, ok := registry.FromContext(r.Context())
	if !ok {
		return farewells[r.URL.RequestURI()]
	}
	message, _, err := flash.Pop(r.Context(), c)
	if err != nil { // the page is of use without it
		in.logger.WarnContext(r.Context(), "cannot take the flash message", "error", err)
	}
	return message
}
