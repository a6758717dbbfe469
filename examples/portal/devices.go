package main

import (
	"errors"
	"net/http"
	"strings"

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
	err := in.reg.Conversations.EndOwned(r.Context(), c.Identity.UserID, registry.ID(r.PostFormValue("id")))
	if err != nil && !errors.Is(err, registry.ErrNotFound) {
		return err
	}
	http.Redirect(w, r, "/devices", http.StatusSeeOther)
	return nil
}

func (in *instance) signOutOthers(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
	if _, err := in.reg.Conversations.EndUser(r.Context(), c.Identity.UserID, c.ID); err != nil {
		return err
	}
	http.Redirect(w, r, "/devices", http.StatusSeeOther)
	return nil
}

// describe makes a rough guess at a User-Agent. Browsers also claim to be their
// ancestors, so the order matters.
func describe(userAgent string) string {
	first := func(fallback string, marks ...[2]string) string {
		for _, mark := range marks {
			if strings.Contains(userAgent, mark[0]) {
				return mark[1]
			}
		}
		return fallback
	}
	browser := first("Unknown browser", [][2]string{
		{"Edg", "Edge"}, {"Firefox/", "Firefox"}, {"Chrome/", "Chrome"}, {"Safari/", "Safari"}, {"curl/", "curl"},
	}...)
	return browser + first("", [][2]string{
		{"iPhone", " on iPhone"}, {"iPad", " on iPad"}, {"Android", " on Android"},
		{"Windows", " on Windows"}, {"Macintosh", " on macOS"}, {"Linux", " on Linux"},
	}...)
}
