package serve

import (
	"net/http"
	"net/url"
	"strings"
)

// againByHeader words a redirect to the request's own URL for nginx, which passes on only 401 and 403, and none
// of their cookies. It fetches the redirect from againPath.
func againByHeader(h http.Header) int {
	h.Set("Rollcall-Again", h.Get("Location"))
	h.Del("Location")
	return http.StatusUnauthorized
}

// again answers with the redirect and the cookies that nginx did not pass on. Nothing was stored for those, so they
// are made anew. If the request needs none any more, its repeat will show that.
func (s *Server) again(w http.ResponseWriter, r *http.Request) {
	r = r.WithContext(withQuestion(r.Context(), &question{noRenew: true}))
	r.Method = http.MethodGet // the question before this one has checked the origin
	s.siteOf(r).sessions.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		target := r.Header.Get("X-Forwarded-Uri")
		if !strings.HasPrefix(target, "/./") { // which is how the question's answer has kept an odd path on the site
			target = localPath(target)
		}
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("Location", target)
		w.WriteHeader(http.StatusTemporaryRedirect)
	})).ServeHTTP(w, r)
}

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
