package main

import (
	"errors"
	"net/http"
	"slices"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// admin lists everyone's sign-ins, as each has the roles of the organisation that it is in.
// With many users, search by name instead.
func (in *instance) admin(w http.ResponseWriter, r *http.Request, _ *registry.Conversation) error {
	users := map[string][]*registry.Conversation{}
	for c, err := range in.reg.Conversations.All(r.Context()) {
		if err != nil {
			return err
		}
		if !c.Anonymous() && !c.Pending() {
			users[c.Identity.UserID] = append(users[c.Identity.UserID], c)
		}
	}
	for _, list := range users {
		slices.SortFunc(list, func(a, b *registry.Conversation) int { return a.Created.Compare(b.Created) })
	}
	online, err := in.reg.Conversations.CountUsers(r.Context())
	if err != nil {
		return err
	}
	in.render(w, r, http.StatusOK, "admin", struct {
		Users  map[string][]*registry.Conversation
		Online int
	}{users, online})
	return nil
}

func (in *instance) askToSignOutUser(w http.ResponseWriter, r *http.Request, _ *registry.Conversation) error {
	user := r.FormValue("user")
	if user == "" {
		http.Redirect(w, r, "/admin", http.StatusSeeOther)
		return nil
	}
	in.render(w, r, http.StatusOK, "sign-out-user", user)
	return nil
}

func (in *instance) signOutUser(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
	user := r.PostFormValue("user")
	if user == "" {
		return errBadForm
	}
	// The directory is asked second, as a user who was removed from it may still be signed in.
	ended, err := in.reg.Conversations.EndUser(registry.WithCause(r.Context(), registry.Cause{Note: r.PostFormValue("reason")}), user)
	if errors.Is(err, registry.ErrTooLarge) {
		return errBadForm
	} else if err != nil {
		return err
	}
	if ended == 0 {
		if _, err := in.users.CreateIdentity(r.Context(), user); errors.Is(err, identity.ErrUnknownUser) {
			return err
		}
		return finish(w, r, c, "/admin", "That user is not signed in anywhere.")
	}
	in.audit(r.Context(), c, "signed out a user", "target", user)
	return finish(w, r, c, "/admin", "That user is signed out everywhere.")
}
