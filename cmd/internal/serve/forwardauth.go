package serve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"time"
	"unicode"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
)

const (
	// maxIdentity is the most bytes of Rollcall-* headers for one user. The files in deploy/ have room for that.
	maxIdentity = 48 << 10
	// usualHeaderLimit is what Tomcat, gunicorn, Apache and nginx take by default.
	usualHeaderLimit = 8000
)

var identityHeaders = [...]string{"Rollcall-User", "Rollcall-Roles", "Rollcall-Memberships", "Rollcall-Conversation", "Rollcall-Actor", jwtHeader, providerTokenHeader}

// isOwnHeader holds for whatever a framework may take for a header that starts with
// "Rollcall-": CGI and its heirs turn a dash, and some any punctuation, into "_".
func isOwnHeader(name string) bool {
	const start = "rollcall"
	return len(name) > len(start) && strings.EqualFold(name[:len(start)], start) &&
		!unicode.IsLetter(rune(name[len(start)])) && !unicode.IsDigit(rune(name[len(start)]))
}

// dotSegment matches what a proxy and an app may disagree on, so that one route's conditions would
// open another. Tomcat reads "..;" as "..". A browser resolves these before it sends a request.
var dotSegment = regexp.MustCompile(`(?i)(/|\\|%2f|%5c)(\.|%2e){1,2}($|/|\\|;|%2f|%5c|%3b)`)

// hasDotSegment spares most paths the regular expression, which is slow.
func hasDotSegment(path string) bool {
	return (strings.Contains(path, "/.") || strings.ContainsAny(path, `%\`)) && dotSegment.MatchString(path)
}

// orForwardAuth answers a proxy's questions, and leaves other requests to next. It is no route of a
// ServeMux, which would redirect to clean up a path that Envoy has appended.
func (s *Server) orForwardAuth(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var q *question
		var err error
		path, query, _ := strings.Cut(r.RequestURI, "?")
		switch {
		case path == "/auth" || path == "/auth/redirect":
			if q, err = parseQuestion(query); err == nil {
				q.redirects, q.wanted = path != "/auth", r.Header.Get("X-Forwarded-Uri")
			}
			if err == nil && q.login != loginRequired && q.wanted == "" { // Envoy would pass a client's "/redirect?login=none" on
				err = errors.New("a route that needs no login needs the header X-Forwarded-Uri")
			}
		case strings.HasPrefix(path, "/auth/") && query != "" && r.Header.Get("X-Forwarded-Uri") != "":
			err = errors.New("its path must be /auth or /auth/redirect") // or its conditions would be ignored
		case strings.HasPrefix(path, "/auth/"):
			r, q, err = fromEnvoy(r, "", strings.TrimPrefix(r.RequestURI, "/auth"))
		case strings.HasPrefix(path, "/envoy/"):
			conditions, wanted, _ := strings.Cut(strings.TrimPrefix(r.RequestURI, "/envoy/"), "/")
			r, q, err = fromEnvoy(r, conditions, "/"+wanted)
		default:
			r = r.WithContext(r.Context())
			r.Host = hostOf(r)
			next.ServeHTTP(w, r)
			return
		}
		if err == nil {
			err = s.lacks(q)
		}
		if w.Header().Set("Cache-Control", "no-store"); err != nil {
			s.log.ErrorContext(r.Context(), "serve: the proxy's URL for forward auth is wrong", "error", err)
			http.Error(w, "The proxy's URL for forward auth is wrong.", http.StatusInternalServerError)
			return
		}
		// A proxy would resolve "/envoy/…/../.rollcall/" to a path that it passes on, and a client could ask for itself.
		if wantedPath, _, _ := strings.Cut(q.wanted, "?"); hasDotSegment(path) || hasDotSegment(wantedPath) {
			http.Error(w, `A path may not have "." or ".." in it.`, http.StatusForbidden)
			return
		}
		s.judge(w, r, q)
	})
}

// fromEnvoy words a request of ext_authz as the other proxies do. It has the client's own method and Host.
func fromEnvoy(r *http.Request, conditions, wanted string) (*http.Request, *question, error) {
	q, err := parseQuestion(conditions)
	if err != nil {
		return r, nil, err
	}
	r, q.redirects, q.wanted = r.Clone(r.Context()), true, wanted
	r.Header.Set("X-Forwarded-Method", r.Method)
	r.Header.Set("X-Forwarded-Host", r.Host)
	r.Header.Set("X-Forwarded-Uri", wanted)
	return r, q, nil
}

type questionKey struct{}

func questionOf(r *http.Request) *question {
	q, _ := r.Context().Value(questionKey{}).(*question)
	return q
}

func noRenew(r *http.Request) bool { return questionOf(r) != nil && questionOf(r).noRenew }

func (s *Server) judge(w http.ResponseWriter, r *http.Request, q *question) {
	// nginx cannot remove headers by prefix, and a proxy may be set up to remove none.
	for name := range r.Header {
		if isOwnHeader(name) {
			http.Error(w, "A client may not send a Rollcall-* header.", http.StatusForbidden)
			return
		}
	}
	asked := r.WithContext(context.WithValue(r.Context(), questionKey{}, q))
	asked.Host = hostOf(r) // which says whose marks count
	asked.Method = cmp.Or(r.Header.Get("X-Forwarded-Method"), r.Header.Get("X-Original-Method"), r.Method)
	// nginx passes on a client's X-Forwarded-Method unless it is told otherwise, so at /auth only the real method counts.
	preflight := asked.Method == http.MethodOptions && (q.redirects || r.Method == http.MethodOptions) &&
		r.Header.Get("Origin") != "" && r.Header.Get("Access-Control-Request-Method") != ""
	completed := beforeHeader{w, func(status int) int { return s.complete(w, asked, status) }}
	if preflight || q.login == loginNone {
		passAsNobody(completed)
		return
	}

	sessions := s.siteOf(r).sessions
	answer := sessions.ForwardAuth(nil)
	if q.audience != "" || q.wantsProviderToken {
		answer = s.withCredentials(q, answer, func() { s.judge(w, r, q) })
	}
	if q.method != "" {
		answer = sessions.RequireMethod(q.method, q.maxAge)(answer)
	} else if q.maxAge != 0 {
		answer = sessions.RequireRecentLogin(q.maxAge)(answer)
	}
	sessions.Require(q.allows)(answer).ServeHTTP(completed, asked)
}

// beforeHeader lets amend change a response's headers and status, for a handler that calls WriteHeader.
type beforeHeader struct {
	http.ResponseWriter
	amend func(status int) int
}

func (w beforeHeader) WriteHeader(status int) { w.ResponseWriter.WriteHeader(w.amend(status)) }

// complete adds what the app needs to an answer that lets a request in, and returns the status.
func (s *Server) complete(w http.ResponseWriter, r *http.Request, status int) int {
	if status == http.StatusTemporaryRedirect && !questionOf(r).redirects {
		return packRedirect(w.Header())
	} else if status != http.StatusOK {
		return status
	}
	h, q, size := w.Header(), questionOf(r), 0
	h.Set(jwtHeader, q.jwt)
	h.Set(providerTokenHeader, q.providerToken)
	for _, name := range q.omit {
		h.Set(name, "")
	}
	for _, name := range identityHeaders {
		size += len(h.Get(name))
	}
	if size > usualHeaderLimit {
		s.warnOfSize(r.Context(), h.Get("Rollcall-User"), size)
	}
	if size > maxIdentity {
		for _, name := range identityHeaders {
			h.Del(name)
		}
		return http.StatusForbidden
	}
	h.Set("Cookie", s.cookiesForApp(r, q.keepCookies))
	return status
}

// warnOfSize logs once for each of the last few users, as an app that refuses the headers may log nothing.
func (s *Server) warnOfSize(ctx context.Context, user string, size int) {
	const remembered = 1000
	s.largeUsers.Lock()
	defer s.largeUsers.Unlock()
	if s.largeUsers.told[user] {
		return
	} else if len(s.largeUsers.told) == 0 || len(s.largeUsers.told) == remembered {
		s.largeUsers.told = map[string]bool{}
	}
	s.largeUsers.told[user] = true
	const cure = "; if the app does not need them, add omit=memberships or omit=roles to the URL for forward auth"
	if size > maxIdentity {
		s.log.ErrorContext(ctx, "serve: refused a user whose roles and memberships do not fit into headers"+cure, "user", user, "bytes", size, "most", maxIdentity)
	} else {
		s.log.WarnContext(ctx, "serve: a user's roles and memberships take more than many servers accept in headers"+cure, "user", user, "bytes", size)
	}
}

// cookiesForApp returns the request's Cookie header without Rollcall's own, so that the app holds no token.
func (s *Server) cookiesForApp(r *http.Request, all bool) string {
	var kept []string
	for _, line := range r.Header["Cookie"] {
		for pair := range strings.SplitSeq(line, ";") { // not parsed, so that the app gets whatever it set
			name, _, _ := strings.Cut(pair, "=")
			if pair = strings.TrimSpace(pair); pair != "" && (all || !s.ownsCookie(strings.TrimSpace(name))) {
				kept = append(kept, pair)
			}
		}
	}
	return strings.Join(kept, "; ")
}

// passAsNobody lets a request in with every header there and empty, so that a proxy overwrites the client's.
func passAsNobody(w http.ResponseWriter) {
	for _, name := range identityHeaders {
		w.Header().Set(name, "")
	}
	w.Header().Del("WWW-Authenticate")
	w.WriteHeader(http.StatusOK)
}

// denied writes the refusals of the guards. It is [httpsession.Config.Denied].
func (s *Server) denied(w http.ResponseWriter, r *http.Request, status int) {
	q := questionOf(r)
	switch {
	case q == nil:
	case q.login == loginOptional && status != http.StatusConflict:
		q.jwt, q.providerToken = "", ""
		passAsNobody(w)
		return
	case status == http.StatusUnauthorized && s.sendsToLogin(r, q):
		target := s.loginFor(r, q)
		if q.redirects {
			redirect(w, target)
			return
		}
		w.Header().Set("Rollcall-Login", target)
	case status == http.StatusForbidden:
		s.warnOfOrigin(r)
	case status == http.StatusConflict && !q.redirects: // nginx passes on only 401 and 403
		status = http.StatusForbidden
	}
	switch status {
	case http.StatusUnauthorized:
		notLoggedIn(w, r)
	case http.StatusForbidden:
		s.noAccess(w, r)
	default:
		show(w, r, status, page{Text: "That page was made for another user. Load it again.", Links: []link{{"Home page", "/"}}})
	}
}

// warnOfOrigin logs once a minute at most, as anyone can cause it.
func (s *Server) warnOfOrigin(r *http.Request) {
	c, _ := registry.FromContext(r.Context())
	if minute, origin := time.Now().Unix()/60, r.Header.Get("Origin"); c == nil && origin != "" && s.warnedOfOrigin.Swap(minute) != minute {
		s.log.WarnContext(r.Context(), "serve: refused a request from another origin; if its pages may act for your users, add it with --trusted-origin", "origin", fmt.Sprintf("%.300s", origin))
	}
}

func (s *Server) sendsToLogin(r *http.Request, q *question) bool {
	scheme, _, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	isBearer := s.settings.sessions.Bearer && strings.EqualFold(scheme, "Bearer")
	return s.settings.loginURL != "" && (q.redirects || q.wanted != "") && !isBearer && httpsession.IsNavigation(r)
}

// loginFor returns where a browser logs in, or steps up, to come back to the page that it wanted.
func (s *Server) loginFor(r *http.Request, q *question) string {
	query := url.Values{"next": {s.shorten(r.Context(), localPath(q.wanted))}}
	if c, _ := registry.FromContext(r.Context()); !c.Anonymous() && q.method != "" {
		query.Set("method", q.method)
	} else if !c.Anonymous() {
		query.Set("max_age", "0")
	}
	if s.siteOf(r) != s.public {
		return withQuery(loginPath, query)
	}
	return withQuery(s.settings.loginURL, query)
}
