package main

import (
	"net/http"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

const note = registry.Attr[string]("note")

func (in *instance) home(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
	text, _, err := note.Get(c)
	if err != nil {
		return err
	}
	in.render(w, r, http.StatusOK, "home", text)
	return nil
}

func (in *instance) saveNote(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
	if r.ParseForm() != nil { // or a form that is too large would erase the note
		return errBadForm
	}
	if err := note.Set(r.Context(), c, r.PostFormValue("note")); err != nil {
		return err
	}
	in.audit(r.Context(), c, "saved the note")
	return finish(w, r, c, "/", "Your note is saved.")
}

// keepNote carries the note into a new login of the same user, as from a form
// that was still open in another tab.
func keepNote(r *http.Request, who identity.Identity) []registry.Option {
	c, ok := registry.FromContext(r.Context())
	if !ok || c.Identity.UserID != who.UserID {
		return nil
	}
	text, ok, err := note.Get(c)
	if !ok || err != nil { // a note that cannot be read must not prevent the login
		return nil
	}
	return []registry.Option{registry.WithAttributes(note.To(text))}
}
