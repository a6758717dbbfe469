package httpsession

import (
	"cmp"
	"io"
	"net/http"
	"strings"
)

// urgency says how much a browser needs the mark that a response has for it.
type urgency uint8

const (
	noOffer urgency = iota
	due
	overdue
)

// maxDrained is how much of a body is read before a redirect.
const maxDrained = 64 << 20

// askAgain sends a request back to its own URL. After a 307, a browser keeps the method and the body.
func askAgain(w http.ResponseWriter, r *http.Request) {
	target := cmp.Or(forwardedURI(r), r.RequestURI)
	if !strings.HasPrefix(target, "/") {
		target = r.URL.RequestURI()
	}
	if !isLocalPath(target) { // such as "//example.com/", which stays a path this way
		target = "/./" + strings.TrimPrefix(target, "/")
	}
	if r.Body != nil && r.Header.Get("Expect") == "" { // on HTTP/1.1, a browser sees no answer while it is still sending
		_, _ = io.CopyN(io.Discard, r.Body, maxDrained)
	}
	forbidCaching(w.Header())
	w.Header().Set("Location", target)
	w.WriteHeader(http.StatusTemporaryRedirect)
}

// worthRedirect reports whether a request should be sent back only to bring its browser a mark. A proxy passes on
// no cookie from an answer that lets a request in.
func (u urgency) worthRedirect(asked *http.Request) bool {
	h := asked.Header
	switch site := h.Get("Sec-Fetch-Site"); {
	case u == noOffer:
		return false
	case opensSocket(asked) || h.Get("Service-Worker") != "": // these follow no redirect
		return false
	case h.Get("Origin") != "" && site != "" && site != "same-origin": // the redirect would lack the app's headers for CORS
		return false
	case !mayAct(asked):
		return asked.Method != http.MethodOptions
	}
	kind := h.Get("Content-Type") // an upload would be sent twice
	return u == overdue && (kind == "" || strings.Contains(kind, "json") || strings.HasPrefix(kind, "application/x-www-form-urlencoded"))
}
