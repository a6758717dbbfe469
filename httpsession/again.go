package httpsession

import (
	"cmp"
	"io"
	"net/http"
	"slices"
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
func (m *Manager) askAgain(w http.ResponseWriter, r *http.Request) {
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
	if h := w.Header(); isCORS(r) && h["Access-Control-Allow-Origin"] == nil && m.trustsOrigin(r) { // or the browser would not follow
		h.Set("Access-Control-Allow-Origin", r.Header.Get("Origin"))
		h.Set("Access-Control-Allow-Credentials", "true")
	}
	w.Header().Set("Location", target)
	w.WriteHeader(http.StatusTemporaryRedirect)
}

// worthRedirect reports whether a request should be sent back only to bring its browser a mark. A proxy passes on
// no cookie from an answer that lets a request in.
func (m *Manager) worthRedirect(u urgency, asked *http.Request) bool {
	switch {
	case u == noOffer:
		return false
	case opensSocket(asked) || asked.Header.Get("Service-Worker") != "" || isCORS(asked) && !m.trustsOrigin(asked): // these would not follow
		return false
	case !mayAct(asked):
		return asked.Method != http.MethodOptions
	}
	kind := asked.Header.Get("Content-Type") // an upload would be sent twice
	return u == overdue && !slices.ContainsFunc(uploads, func(start string) bool { return hasPrefixFold(kind, start) })
}

var uploads = []string{"multipart/", "image/", "audio/", "video/", "application/octet-stream"}

// isCORS reports whether a script of another origin has made a request.
func isCORS(r *http.Request) bool {
	site := r.Header.Get("Sec-Fetch-Site")
	return r.Header.Get("Origin") != "" && site != "" && site != "same-origin"
}

// trustsOrigin reports whether a request's origin may act for the user.
func (m *Manager) trustsOrigin(r *http.Request) bool {
	acting := *r
	acting.Method = http.MethodPost
	return m.crossOrigin.Check(&acting) == nil
}
