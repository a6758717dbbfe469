package main

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

const (
	loginPage   = "/login"
	rememberFor = 30 * 24 * time.Hour
)

func (in *instance) showLogin(w http.ResponseWriter, r *http.Request) {
	form := takeForm(w, r)
	if _, signedIn := registry.FromContext(r.Context()); !signedIn {
		if why, ok := in.whySignedOut(r); ok && form.Error == "" {
			form.Notice = "You were signed out. " + why
		}
	} else if form.Error == "" {
		if r.FormValue("method") != "" { // RequireMethod wants a step-up
			form.Next = withNext(stepUpPage, form.Next)
		}
		http.Redirect(w, r, form.Next, http.StatusSeeOther)
		return
	}
	in.render(w, r, form.Status, "login", form)
}

func (in *instance) logIn(w http.ResponseWriter, r *http.Request) {
	next := httpsession.ReturnPath(r)
	var remember time.Duration
	if r.PostFormValue("remember") != "" {
		remember = rememberFor
	}
	err := in.withPassword(r, typedName(r), func(who identity.Identity) (err error) {
		who, tags := enterFirst(who)
		opts := append(keepNote(r, who), registry.WithTags(tags...))
		switch {
		case in.secrets[who.UserID] != "":
			next = withNext(codePage, next)
			_, err = in.sessions.BeginLogin(w, r, who, remember, opts...)
			return err
		case remember != 0:
			_, err = in.sessions.Remember(w, r, who, remember, opts...)
		default:
			_, err = in.sessions.Login(w, r, who, opts...)
		}
		if err == nil {
			markSignedIn(w)
		}
		return err
	})
	if err != nil {
		in.askAgain(w, r, loginPage, err)
		return
	}
	http.Redirect(w, r, next, http.StatusSeeOther)
}

// typedName drops the space that a phone's keyboard adds.
func typedName(r *http.Request) string { return strings.TrimSpace(r.PostFormValue("name")) }

// withPassword runs the login chain on the form's password, and gives the user to use.
func (in *instance) withPassword(r *http.Request, name string, use func(identity.Identity) error) error {
	if err := in.countAttempt(r.Context(), identity.MethodPassword, name); err != nil {
		return err
	}
	who, err := in.chain.Login(r.Context(), identity.Username(name), identity.NewPassword(r.PostFormValue("password")))
	if err != nil {
		return err
	}
	in.resetAttempts(r.Context(), identity.MethodPassword, name)
	if err := use(who); err != nil { // no conversation will end for this login, so undo it here
		return errors.Join(err, in.chain.Logout(context.WithoutCancel(r.Context()), who))
	}
	return nil
}

func (in *instance) logOut(w http.ResponseWriter, r *http.Request) {
	if err := in.sessions.Logout(w, r); errors.Is(err, registry.ErrNotFound) {
		in.refuse(w, r, errOtherSite)
		return
	} else if err != nil {
		in.fail(w, r, err)
		return
	}
	markSignedOut(w)
	http.Redirect(w, r, afterLogout, http.StatusSeeOther)
}
