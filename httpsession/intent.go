package httpsession

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"

	"github.com/rollcall/rollcall/registry"
)

var errForeign = fmt.Errorf("%w: the request comes from another origin, which Config.CrossOrigin does not trust", registry.ErrNotFound)

var errOtherPage = fmt.Errorf("%w: the request may come from a page of an impersonation that has ended", registry.ErrNotFound)

var errLate = fmt.Errorf("%w: the request's cookies are out of date, and Wrap was not there to have it repeated", registry.ErrNotFound)

func (s state) refusalError() error {
	switch s.refusal {
	case http.StatusConflict:
		return errOtherPage
	case http.StatusTemporaryRedirect:
		return errLate
	}
	return errForeign
}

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
		return opensSocket(r)
	}
	return true
}

func opensSocket(r *http.Request) bool {
	return r.Header["Sec-Websocket-Version"] != nil || r.Header["Upgrade"] != nil && strings.EqualFold(r.Header.Get("Upgrade"), "websocket")
}

// fromOtherOrigin reports whether a page that is not trusted has made a request that may act.
func (m *Manager) fromOtherOrigin(r *http.Request) bool {
	return mayAct(r) && m.failsOriginCheck(r)
}

func (m *Manager) failsOriginCheck(r *http.Request) bool {
	judged := *r
	if r.Method == http.MethodGet { // the check passes every GET
		judged.Method = http.MethodPost
	}
	// No form and no WebSocket can have this header, unless a proxy has set it.
	if host := r.Header.Get("X-Forwarded-Host"); host != "" && strings.HasSuffix(r.Header.Get("Origin"), "://"+host) {
		judged.Host = host
	}
	foreign := m.crossOrigin.Check(&judged) != nil
	if foreign && r.Header.Get("Sec-Fetch-Site") == "" && m.warnedOfOrigin.CompareAndSwap(false, true) {
		m.logger.WarnContext(r.Context(), "httpsession: a request's Origin is not its Host, so it has no conversation; if the origin is the app's own, have the proxy send X-Forwarded-Host. This is logged once",
			"origin", clip(r.Header.Get("Origin")), "host", clip(r.Host))
	}
	return foreign
}

// IsNavigation reports whether r is, for all that is known, a browser's request for a page. Such a
// request can be sent to log in. A script or an API client is better served by a 401.
func IsNavigation(r *http.Request) bool {
	h := r.Header
	mode, accept := h.Get("Sec-Fetch-Mode"), h.Get("Accept")
	// A service worker that passes a navigation on can change its mode, but it keeps the other headers.
	passedOn := strings.HasPrefix(accept, "text/html") && h.Get("Sec-Fetch-Dest") == "empty" && (mode == "same-origin" || h.Get("Upgrade-Insecure-Requests") != "")
	unsaid := mode == "" && !strings.HasPrefix(accept, "application/json") && h.Get("X-Requested-With") != "XMLHttpRequest"
	return (r.Method == http.MethodGet || r.Method == http.MethodHead) && (mode == "navigate" || passedOn || unsaid) &&
		h.Get("Upgrade") == "" && accept != "text/event-stream"
}

// loadsPage reports whether the answer to r will take the place of the page that the user sees.
// Without TLS, a browser sends no Sec-Fetch headers, and only Accept tells a page from a poll.
func (m *Manager) loadsPage(r *http.Request) bool {
	h := r.Header
	if !IsNavigation(r) || cmp.Or(forwardedMethod(r), r.Method) != http.MethodGet || h.Get("Origin") != "" || h.Get("Sec-Purpose") != "" || !m.renews(r) {
		return false
	}
	wantsHTML := strings.Contains(h.Get("Accept"), "text/html")
	switch h.Get("Sec-Fetch-Dest") {
	case "":
		return wantsHTML || h.Get("Accept") == "" || h.Get("Sec-Fetch-Mode") != ""
	case "document":
		return true
	case "empty": // it has passed a service worker
		return wantsHTML
	}
	return m.cfg.Partitioned // such an app lives in a frame
}

// isEmbedded reports whether a browser asks for a part of a page, such as an image.
func isEmbedded(r *http.Request) bool {
	dest := r.Header.Get("Sec-Fetch-Dest")
	return dest != "" && dest != "empty" && dest != "document" && dest != "iframe" && dest != "frame"
}
