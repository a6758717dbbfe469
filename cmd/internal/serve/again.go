package serve

import (
	"net/http"
	"net/url"
	"strings"
)

// nginx passes on only 401 and 403 from forward auth, and none of their cookies. So a redirect to the request's own
// URL is packed into againHeader, and nginx has againPath unpack it. That may be on a replica with other settings,
// as during a restart, so it must decide nothing anew: a redirect without the cookie would repeat for ever.
const (
	againHeader = "Rollcall-Again"
	// againPath is outside /.rollcall/, so that no page's script can have it set a cookie.
	againPath = "/again"
)

var packedHeaders = [...]string{"Location", "Set-Cookie", "Secure-Session-Registration", "Access-Control-Allow-Origin", "Access-Control-Allow-Credentials"}

// packRedirect moves a redirect's headers into againHeader, and returns the status for nginx.
func packRedirect(h http.Header) int {
	packed := url.Values{}
	for _, name := range packedHeaders {
		packed[name] = h[name]
		h.Del(name)
	}
	h.Set(againHeader, packed.Encode())
	return http.StatusUnauthorized
}

// unpackRedirect answers with what packRedirect has packed.
func unpackRedirect(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	packed, err := url.ParseQuery(r.Header.Get(againHeader))
	target := packed.Get("Location")
	// "/./" is how the redirect keeps a path such as "//example.com/" on the site.
	if err != nil || !strings.HasPrefix(target, "/./") && localPath(target) != target {
		http.Error(w, "The proxy must send the header "+againHeader+" as forward auth gave it.", http.StatusBadRequest)
		return
	}
	for _, name := range packedHeaders {
		w.Header()[name] = packed[name]
	}
	w.Header().Set("Location", target) // and no second one
	w.WriteHeader(http.StatusTemporaryRedirect)
}
