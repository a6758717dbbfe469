package main

import (
	"errors"
	"net/http"
	"strings"

	"github.com/rollcall/rollcall/registry"
)

// activity shows the user's latest sign-ins, live or ended.
func (in *instance) activity(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
	const shown = 50
	entries, err := in.history.User(r.Context(), c.Identity.UserID)
	if errors.Is(err, registry.ErrUnavailable) {
		return err
	} else if err != nil { // the other entries are still worth showing
		in.logger.ErrorContext(r.Context(), "cannot read all of a user's history", "error", err)
	}
	in.render(w, r, http.StatusOK, "activity", entries[:min(len(entries), shown)])
	return nil
}

// who words a cause's By for a user.
func who(by string) string {
	switch kind, _, _ := strings.Cut(by, ":"); kind {
	case "operator": // the name of an account on a server is no business of a user's
		return "an operator"
	case "":
		return "the portal"
	}
	return by
}
