package main

import (
	"net/http"
	"net/url"

	"github.com/rollcall/rollcall/httpsession"
)

const (
	// retryCookie takes a refusal back to its form. In the address, the name would
	// reach logs, and people do type their password there.
	retryCookie = "portal-retry"
	longestName = 256 // in bytes; a longer one is not filled in again
)

// loginForm fills the forms for the password, the code and the step-up.
type loginForm struct {
	Name, Next          string
	Remember            bool
	Notice, Error, Hint string
	Status              int
}

// askAgain redirects to a form for a password or a code. Were the form the answer
// to its own POST, each reload would count as another attempt.
func (in *instance) askAgain(w http.ResponseWriter, r *http.Request, page string, err error) {
	why := refusalFor(err)
	kept := url.Values{"why": {string(why)}}
	if name := typedName(r); len(name) <= longestName {
		kept.Set("name", name)
	}
	if r.PostFormValue("remember") != "" {
		kept.Set("remember", "on")
	}
	http.SetCookie(w, &http.Cookie{Name: retryCookie, Value: kept.Encode(), Path: "/", MaxAge: 60, HttpOnly: true, SameSite: http.SameSiteLaxMode})
	if mistakes[why] == "" {
		in.fail(w, r, err)
		return
	}
	http.Redirect(w, r, withNext(page, httpsession.ReturnPath(r)), http.StatusSeeOther)
}

// takeForm returns what askAgain has kept, once, and otherwise an empty form.
func takeForm(w http.ResponseWriter, r *http.Request) loginForm {
	form := loginForm{Next: httpsession.ReturnPath(r), Status: http.StatusOK}
	cookie, err := r.Cookie(retryCookie)
	if err != nil {
		return form
	}
	http.SetCookie(w, &http.Cookie{Name: retryCookie, Path: "/", MaxAge: -1})
	kept, _ := url.ParseQuery(cookie.Value) // it leaves out what is malformed
	why := refusal(kept.Get("why"))
	form.Name, form.Remember, form.Error = kept.Get("name"), kept.Has("remember"), mistakes[why]
	if why == errTooManyAttempts {
		form.Status = http.StatusTooManyRequests
	} else if form.Error != "" {
		form.Status = http.StatusForbidden
	}
	return form
}
