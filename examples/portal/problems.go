package main

import (
	"net/http"
	"net/url"
	"strings"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
)

const problemPages = "/refused/"

// handler stands behind a guard, and so has a conversation.
type handler func(http.ResponseWriter, *http.Request, *registry.Conversation) error

func (in *instance) handle(h handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c, _ := registry.FromContext(r.Context())
		if err := h(w, r, c); err != nil {
			in.fail(w, r, err)
		}
	})
}

func (in *instance) fail(w http.ResponseWriter, r *http.Request, err error) {
	why := refusalFor(err)
	if why == errFault || why == errUnavailable {
		in.logger.ErrorContext(r.Context(), "request failed", "route", r.Pattern, "error", err)
	}
	in.refuse(w, r, why)
}

// denied answers for Wrap and the guards.
func (in *instance) denied(w http.ResponseWriter, r *http.Request, status int) {
	c, _ := registry.FromContext(r.Context())
	switch {
	case r.URL.Path == impersonatePath && actor(c) != "": // the second click of a double click can have the first one's cookie
		if err := finish(w, r, c, "/", "You are acting as "+c.Identity.UserID+". To act as someone else, go back to your own account."); err != nil {
			in.fail(w, r, err)
		}
	case status == http.StatusUnauthorized:
		in.refuse(w, r, errSignedOut)
	case status == http.StatusConflict:
		in.refuse(w, r, errOtherUser)
	case c == nil:
		in.refuse(w, r, errOtherSite)
	default:
		in.refuse(w, r, errNotAdmin)
	}
}

// refuse answers a form with a redirect, so that a reload or Back does not send it again.
// The exception is a form that Redis could not take: its page keeps what was typed,
// unless that is a secret.
func (in *instance) refuse(w http.ResponseWriter, r *http.Request, why refusal) {
	switch {
	case r.Method != http.MethodPost:
		in.showProblem(w, r, why, here(r), nil)
	case why == errUnavailable && !asksForSecret(r) && r.ParseForm() == nil:
		in.showProblem(w, r, why, here(r), &unsent{r.URL.EscapedPath(), r.PostForm})
	default:
		http.Redirect(w, r, withNext(problemPages+string(why), here(r)), http.StatusSeeOther)
	}
}

// refused is where that redirect leads.
func (in *instance) refused(w http.ResponseWriter, r *http.Request) {
	why, back := refusal(strings.TrimPrefix(r.URL.Path, problemPages)), httpsession.ReturnPath(r)
	if _, signedIn := registry.FromContext(r.Context()); signedIn && why == errSignedOut { // as by Back, after signing in
		http.Redirect(w, r, back, http.StatusSeeOther)
		return
	}
	in.showProblem(w, r, why, back, nil)
}

// unsent is a form that "Try again" sends once more.
type unsent struct {
	Action string
	Fields url.Values
}

func (in *instance) showProblem(w http.ResponseWriter, r *http.Request, why refusal, back string, form *unsent) {
	p, ok := problems[why]
	if !ok {
		p = problems[errNoPage]
	}
	if reason, ok := in.whySignedOut(r); ok && why == errSignedOut {
		p.Text = reason + " " + p.Text
	}
	if p.Button == "Home" {
		back = "/"
	}
	in.render(w, r, p.Status, "problem", struct {
		problem
		Back string
		Form *unsent
	}{p, back, form})
}
