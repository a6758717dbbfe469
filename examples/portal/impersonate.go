package main

import (
	"errors"
	"net/http"
	"strings"

	"github.com/rollcall/rollcall/registry"
)

const impersonatePath = "/admin/impersonate"

func (in *instance) impersonate(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
	who, err := in.users.CreateIdentity(r.Context(), strings.TrimSpace(r.PostFormValue("user")))
	if err != nil {
		return err
	}
	if who.UserID == c.Identity.UserID {
		return errYourself
	}
	who, tags := enterFirst(who)
	r = r.WithContext(registry.WithCause(r.Context(), registry.Cause{Note: r.PostFormValue("reason")}))
	if c, err = in.sessions.Impersonate(w, r, who, registry.WithTags(tags...)); errors.Is(err, registry.ErrTooLarge) {
		return errBadForm
	} else if err != nil {
		return err
	}
	in.audit(r.Context(), c, "impersonation")
	http.Redirect(w, r, "/", http.StatusSeeOther)
	return nil
}

// inPerson keeps an impersonator from what only the user may do: prove who they are,
// act as a third user, or sign anyone out.
func inPerson(h handler) handler {
	return func(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
		if actor(c) != "" {
			return errImpersonating
		}
		return h(w, r, c)
	}
}

func (in *instance) stopImpersonating(w http.ResponseWriter, r *http.Request) {
	err := in.sessions.StopImpersonating(w, r)
	if own, ok := registry.FromContext(r.Context()); err == nil && ok {
		err = finish(w, r, own, "/admin", "You are yourself again.")
	} else if err == nil {
		err = errSignedOut
	}
	if err != nil {
		in.fail(w, r, err)
	}
}

// actor names the real user behind an impersonation, and is otherwise empty.
func actor(c *registry.Conversation) string {
	a, _ := c.Actor()
	return a.UserID
}
