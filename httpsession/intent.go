package httpsession

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/rollcall/rollcall/registry"
)

var errForeign = fmt.Errorf("%w: the request comes from another origin, which Config.CrossOrigin does not trust", registry.ErrNotFound)

// screen keeps a conversation from a request that may not have been meant for its user.
func (m *Manager) screen(r *http.Request, s state, foreign bool) state {
	if s.mayShowOtherUser() && mayAct(r) {
		return state{returned: s.returned, refusal: http.StatusConflict}
	}
	if foreign && s.conversation == nil {
		if _, isBearer := m.bearer(r); !isBearer { // a browser never adds that header by itself
			s.refusal = http.StatusForbidden
		}
	}
	return s
}

// mayAct reports whether a request may change something. A WebSocket opens with a GET.
func mayAct(r *http.Request) bool {
	switch r.Method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, "":
		return r.Header["Sec-Websocket-Version"] != nil || r.Header["Upgrade"] != nil && strings.EqualFold(r.Header.Get("Upgrade"), "websocket")
	}
	return true
}

// fromOtherOrigin reports whether a page that is not trusted has made a request that may act.
func (m *Manager) fromOtherOrigin(r *http.Request) bool {
	if !mayAct(r) {
		return false
	}
	if r.Method == http.MethodGet { // the check passes every GET
		r = r.WithContext(r.Context())
		r.Method = http.MethodPost
	}
	return m.crossOrigin.Check(r) != nil
}

// navigates reports whether r is, for all that is known, a browser's request for a page.
func navigates(r *http.Request) bool {
	mode := r.Header.Get("Sec-Fetch-Mode")
	return (r.Method == http.MethodGet || r.Method == http.MethodHead) && (mode == "" || mode == "navigate") &&
		r.Header.Get("Upgrade") == "" && r.Header.Get("Accept") != "text/event-stream"
}

// loadsPage reports whether the answer to r will take the place of the page that the user sees.
// Without TLS, a browser sends no Sec-Fetch headers, and only Accept tells a page from a poll.
func (m *Manager) loadsPage(r *http.Request) bool {
	h := r.Header
	dest, accept := h.Get("Sec-Fetch-Dest"), h.Get("Accept")
	return navigates(r) && r.Method == http.MethodGet && h.Get("Origin") == "" && h.Get("Sec-Purpose") == "" && m.renews(r) &&
		(dest == "" || dest == "document" || dest == "iframe" && m.cfg.Partitioned) &&
		(h.Get("Sec-Fetch-Mode") != "" || accept == "" || strings.Contains(accept, "text/html"))
}

// isEmbedded reports whether a browser asks for a part of a page, such as an image.
func isEmbedded(r *http.Request) bool {
	dest := r.Header.Get("Sec-Fetch-Dest")
	return dest != "" && dest != "empty" && !navigates(r)
}
