package httpsession

import (
	"net/http"
	"slices"
)

const cacheControl, private, noStore = "Cache-Control", "private", "no-store"

// keepPrivate keeps a response out of shared caches, unless the app has said otherwise or goes on
// to. value is room for the header, so that a request needs no allocation for it.
func keepPrivate(h http.Header, value *[1]string) {
	if _, chosen := h[cacheControl]; !chosen {
		value[0] = private
		h[cacheControl] = value[:]
	}
}

// keepUnstored is keepPrivate for a guarded page, which the browser must not keep either.
func keepUnstored(h http.Header) {
	if chosen, ok := h[cacheControl]; !ok || slices.Equal(chosen, []string{private}) {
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
