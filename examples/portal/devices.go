package main

import (
	"errors"
	"net/http"

	"github.com/rollcall/rollcall/registry"
)

func (in *instance) devices(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
	list, err := in.reg.Conversations.List(r.Context(), c.Identity.UserID)
	if err != nil {
		return err
	}
	in.render(w, r, http.StatusOK, "devices", list)
	return nil
}

func (in *instance) signOutDevice(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
	// The ID comes from the client, so EndOwned, which checks whose it is.
	id := registry.ID(r.PostFormValue("id"))
	if err := in.reg.Conversations.EndOwned(r.Context(), c.Identity.UserID, id); errors.Is(err, registry.ErrNotFound) {
		return finish(w, r, c, "/devices", "That device is not signed in to your account.")
	} else if err != nil {
		return err
	}
	in.audit(r.Context(), c, "signed out a device", "device", id)
	return finish(w, r, c, "/devices", "That device is signed out.")
}

func (in *instance) askToSignOutOthers(w http.ResponseWriter, r *http.Request, _ *registry.Conversation) error {
	in.render(w, r, http.StatusOK, "sign-out-others", nil)
	return nil
}

func (in *instance) signOutOthers(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
	if _, err := in.reg.Conversations.EndUser(r.Context(), c.Identity.UserID, c.ID); err != nil {
		return err
	}
	in.audit(r.Context(), c, "signed out the other devices")
	return finish(w, r, c, "/devices", "Your other devices are signed out.")
}
