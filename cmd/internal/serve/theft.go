package serve

import (
	"net/http"
	"net/url"
)

// toldParameter lets a login go on after tellOfTheft.
const toldParameter = "told"

// tellOfTheft comes between a stolen login and the next.
func tellOfTheft(w http.ResponseWriter, r *http.Request, login url.Values) {
	login.Set(toldParameter, "1")
	show(w, r, http.StatusOK, page{
		Text:  "You were signed out, because your sign-in was used from two browsers at once. Someone may have copied it from this device. If you did not, have the device checked.",
		Links: []link{{"Sign in again", withQuery(loginPath, login)}},
	})
}
