package main

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

const rememberFor = 30 * 24 * time.Hour

type loginForm struct {
	Name, Next    string
	Notice, Error string
}

func (in *instance) showLogin(w http.ResponseWriter, r *http.Request) {
	form := loginForm{Next: httpsession.ReturnPath(r)}
	if reason, ok := in.sessions.EndReason(r); ok {
		form.Notice = "You were signed out. " + explain(reason)
	}
	in.render(w, r, http.StatusOK, "login", form)
}

// logIn has no limit on attempts. A public site needs one, here or in front.
func (in *instance) logIn(w http.ResponseWriter, r *http.Request) {
	form := loginForm{Name: r.PostFormValue("name"), Next: httpsession.ReturnPath(r)}
	status := http.StatusForbidden
	switch err := in.startConversation(w, r); {
	case err == nil:
		http.Redirect(w, r, form.Next, http.StatusSeeOther)
		return
	case errors.Is(err, identity.ErrInvalidCredentials):
		form.Error = "The name or the password is wrong."
	case errors.Is(err, identity.ErrDisabled):
		form.Error = "This account is disabled."
	case errors.Is(err, registry.ErrLimit):
		form.Error = "You are signed in on another device. Sign out there first."
	default:
		in.logger.ErrorContext(r.Context(), "login failed", "error", err)
		status, form.Error = http.StatusServiceUnavailable, "Signing in is not possible at the moment. Try again shortly."
	}
	in.render(w, r, status, "login", form)
}

func (in *instance) startConversation(w http.ResponseWriter, r *http.Request) error {
	who, err := in.chain.Login(r.Context(),
		identity.Username(r.PostFormValue("name")), identity.NewPassword(r.PostFormValue("password")))
	if err != nil {
		return err
	}
	if r.PostFormValue("remember") != "" {
		_, err = in.sessions.Remember(w, r, who, rememberFor)
	} else {
		_, err = in.sessions.Login(w, r, who)
	}
	if err != nil { // no conversation will end for this login, so undo it here
		return errors.Join(err, in.chain.Logout(context.WithoutCancel(r.Context()), who))
	}
	return nil
}

func (in *instance) logOut(w http.ResponseWriter, r *http.Request) {
	if err := in.sessions.Logout(w, r); err != nil {
		in.fail(w, r, err)
		return
	}
	http.Redirect(w, r, "/login", http.StatusSeeOther)
}
