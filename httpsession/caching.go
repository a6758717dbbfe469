package httpsession

import (
	"net/http"
	"slices"
	"strings"
)

const cacheControl, noStore = "Cache-Control", "no-store"

// All responses share these. They have no room to append to.
var private, privatePage = []string{"private"}, []string{"private, no-store"}

// keepPrivate keeps a response out of shared caches, unless the app has said otherwise or goes on to.
// The browser must not keep a user's page either, or Back would show it after the logout.
func keepPrivate(h http.Header, r *http.Request, user bool) {
	switch accept := r.Header["Accept"]; {
	case h[cacheControl] != nil:
	case user && len(accept) > 0 && strings.HasPrefix(accept[0], "text/html"):
		h[cacheControl] = privatePage
	default:
		h[cacheControl] = private
	}
}

// keepUnstored is keepPrivate for a guarded response, which no cache may keep, whatever its type.
func keepUnstored(h http.Header) {
	if chosen := h[cacheControl]; chosen == nil || slices.Equal(chosen, private) || slices.Equal(chosen, privatePage) {
		h.Set(cacheControl, noStore)
	}
}

// forbidCaching is for a response that no cache may keep, whatever the app has said.
func forbidCaching(h http.Header) {
	h.Set(cacheControl, noStore)
	// CDNs and nginx put these before Cache-Control.
	h.Del("Cdn-Cache-Control")
	h.Del("Surrogate-Control")
	h.Del("X-Accel-Expires")
}
