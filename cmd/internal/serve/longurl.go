package serve

import (
	"context"
	"net/http"
	"net/url"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
)

// On its way through a login, the wanted URL is escaped up to three times, and travels in cookies.
// So a long one waits in an anonymous conversation instead, which the visitors' share of Redis bounds.
const (
	longestCarried = 400 // bytes, escaped once
	longestWanted  = 16 << 10
	wantedLife     = 30 * time.Minute

	wantedURL = registry.Attr[string]("serve.wanted")
)

// localPath returns "/" unless path stays on the site.
func localPath(path string) string {
	return httpsession.ReturnPath(&http.Request{Form: url.Values{"next": {path}}})
}

// shorten returns a short path that leads to path. If Redis cannot keep that, the login goes on, to "/".
func (s *Server) shorten(ctx context.Context, path string) string {
	// With only --login-url, the proxy may not pass resumePath on, so that is for what would fail anyway.
	if size := len(url.QueryEscape(path)); size <= longestCarried || len(s.sites) == 0 && size <= usualHeaderLimit {
		return path
	} else if len(path) > longestWanted {
		s.log.WarnContext(ctx, "serve: the page to return to has too long an address, so the login will end at /", "bytes", len(path), "most", longestWanted)
		return "/"
	}
	token, _, err := s.registry.Conversations.CreateAnonymous(ctx, registry.WithTimeouts(wantedLife, wantedLife), registry.WithAttributes(wantedURL.To(path)))
	if err != nil {
		s.log.WarnContext(ctx, "serve: cannot keep the page to return to, so the login will end at /", "error", err)
		return "/"
	}
	return withQuery(resumePath, url.Values{"page": {string(token)}})
}

// resume leads to the path that shorten has kept, or to "/" once that has gone.
func (s *Server) resume(w http.ResponseWriter, r *http.Request) {
	c, err := s.registry.Conversations.Peek(r.Context(), registry.Token(r.URL.Query().Get("page")))
	if err != nil && !s.opensNothing(r.Context(), err) {
		s.fail(w, r, r.RequestURI, "serve: cannot read the page to return to", err)
		return
	}
	path, _, _ := wantedURL.Get(c)
	redirect(w, localPath(path))
}
