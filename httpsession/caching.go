package httpsession

import (
	"net/http"
	"slices"
)

const cacheControl, private, noStore = "Cache-Control", "private", "no-store"

// privateValue is shared by all responses. It has no room to append to.
var privateValue = []string{private}

// keepPrivate keeps a response out of shared caches, unless the app has said otherwise or goes on to.
func keepPrivate(h http.Header) {
	if h[cacheControl] == nil {
		h[cacheControl] = privateValue
	}
}

// keepUnstored is keepPrivate for a guarded page, which the browser must not keep either.
func keepUnstored(h http.Header) {
	if chosen, ok := h[cacheControl]; !ok || slices.Equal(chosen, privateValue) {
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

// forgetPages has the browser drop the pages that Back would show.
func forgetPages(h http.Header) {
	if h.Get("Clear-Site-Data") == "" {
		h.Set("Clear-Site-Data", `"cache"`)
	}
}
