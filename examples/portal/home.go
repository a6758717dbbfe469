package main

import (
	"net/http"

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
		in.refuse(w, r, http.StatusBadRequest)
		return nil
	}
	if err := note.Set(r.Context(), c, r.PostFormValue("note")); err != nil {
		return err
	}
	http.Redirect(w, r, "/", http.StatusSeeOther)
	return nil
}
