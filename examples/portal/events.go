package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/rollcall/rollcall/registry"
)

// events tells an open page, as a server-sent event, that its conversation has
// ended; static/portal.js listens. It has no guard, because a page that
// reconnects after the end must be told too.
func (in *instance) events(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/event-stream")
	w.Header().Set("X-Accel-Buffering", "no") // for nginx
	send := func(event, text string) {        // a line break in a note would start another event
		fmt.Fprintf(w, "event: %s\ndata: %s\n\n", event, strings.Join(strings.Fields(text), " "))
	}

	c, ok := registry.FromContext(r.Context())
	behind, _ := c.Actor()
	switch shown := registry.ID(r.FormValue("conversation")); {
	case !ok:
		why, _ := in.whySignedOut(r)
		send("signed-out", why)
		return
	case shown == c.ID, shown == behind.Conversation: // an admin's own page outlasts an impersonation
	case r.FormValue("actor") == cmp.Or(behind.UserID, c.Identity.UserID):
		send("impersonation-ended", "You are still signed in.")
		return
	default: // the cookie is newer than the page
		send("signed-out", explain(registry.ReasonReplaced, registry.Cause{}))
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
			switch cause := context.Cause(ctx); {
			case !errors.Is(cause, registry.ErrNotFound): // no sign-out, so the page connects again
			case actor(c) != "": // the next request shows whether the real user is still signed in
				send("reconnect", "now")
			default:
				reason, _ := registry.EndReason(cause)
				_, err := in.reg.Conversations.Renew(r.Context(), c) // a watch is not told who did it, and a read is
				by, _ := registry.EndCause(err)
				send("signed-out", explain(reason, by))
			}
			return
		}
	}
}
