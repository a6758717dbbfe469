package main

import (
	"errors"
	"net/http"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

const (
	stepUpPage = "/confirm"
	recently   = time.Minute // short, so that it can be tried; ten minutes is more usual
)

// security stands for a page such as "change password".
func (in *instance) security(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
	in.render(w, r, http.StatusOK, "security", c.Methods())
	return nil
}

func (in *instance) askToStepUp(w http.ResponseWriter, r *http.Request, _ *registry.Conversation) error {
	form := takeForm(w, r)
	in.render(w, r, form.Status, "confirm", form)
	return nil
}

func (in *instance) stepUp(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
	err := in.withPassword(r, c.Identity.UserID, func(who identity.Identity) error {
		_, err := in.sessions.Reauthenticate(w, r, who)
		return err
	})
	if errors.Is(err, identity.ErrInvalidCredentials) {
		err = errWrongPassword
	}
	if err != nil {
		in.askAgain(w, r, stepUpPage, err)
		return nil
	}
	http.Redirect(w, r, httpsession.ReturnPath(r), http.StatusSeeOther)
	return nil
}
