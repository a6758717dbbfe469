package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/rollcall/rollcall/registry"
)

// events tells an open page, as a server-sent event, that its conversation has
// ended; static/portal.js listens. It has no guard, because a page that
// reconnects after the end must be told too.
func (in *instance) events(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/event-stream")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Accel-Buffering", "no") // for nginx
	signedOut := func(reason registry.Reason) { fmt.Fprintf(w, "event: signed-out\ndata: %s\n\n", explain(reason)) }

	c, ok := registry.FromContext(r.Context())
	if !ok {
		reason, _ := in.sessions.EndReason(r)
		signedOut(reason)
		return
	}
	if string(c.ID) != r.FormValue("conversation") { // the cookie is newer than the page
		signedOut(registry.ReasonReplaced)
		return
	}

	ctx, cancel := in.reg.Conversations.Watch(r.Context(), c)
	defer cancel()
	for {
		fmt.Fprint(w, ": still signed in\n\n") // keeps proxies from closing the connection
		if http.NewResponseController(w).Flush() != nil {
			return
		}
		select {
		case <-time.After(20 * time.Second):
		case <-in.stopping:
			return
		case <-ctx.Done():
			// Any other cause is no sign-out, and the page connects again.
			if cause := context.Cause(ctx); errors.Is(cause, registry.ErrNotFound) {
				reason, _ := registry.EndReason(cause)
				signedOut(reason)
			}
			return
		}
	}
}

func explain(reason registry.Reason) string {
	switch reason {
	case registry.ReasonIdle:
		return "You were away for too long."
	case registry.ReasonLifetime:
		return "Your sign-in reached its time limit."
	case registry.ReasonLogout:
		return "You signed out in this browser."
	case registry.ReasonRevoked:
		return "This sign-in was ended from another device, or by an administrator."
	case registry.ReasonEvicted:
		return "You signed in on too many devices, and this one was used longest ago."
	case registry.ReasonReplaced:
		return "A newer sign-in in this browser took this one's place."
	}
	return "Your sign-in has ended."
}
