package openid

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"unicode"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// ProviderError is the provider's refusal of a login, as when the user cancels. Its fields came
// through the browser; each is one line of up to 300 characters, to be shown as text.
type ProviderError struct {
	// Code is the parameter error, such as "access_denied".
	Code string
	// Description is the parameter error_description, and may be empty.
	Description string
}

// Error quotes both fields.
func (e *ProviderError) Error() string {
	return fmt.Sprintf("openid: the provider answered %q: %q", e.Code, e.Description)
}

// passes reports whether the provider says that the fault is its own.
func (e *ProviderError) passes() bool {
	return e.Code == "server_error" || e.Code == "temporarily_unavailable"
}

// ErrNotAllowed is for a module of [Config.Chain] that keeps one of the provider's users out. It is
// an [identity.ErrDisabled]. Either of them also ends the conversation that the browser has.
var ErrNotAllowed error = kindError{"the user is not allowed in", identity.ErrDisabled}

var (
	errRevoked      = invalid("a conversation of this session at the provider was revoked, and the provider has not shown that the user authenticated since; it must heed prompt=login and give auth_time")
	errUnproved     = invalid("the step-up cannot be proved")
	errOverage      = invalid("the ID token is incomplete")
	errCodeRefused  = invalid("the provider refused the code; it was used or has expired, or the redirect URI or PKCE is set up otherwise there")
	errPrefetch     = errors.New("openid: a login is not prefetched")
	errNoAttempt    = errors.New("openid: the browser has no cookie for this login: it has run out, was used, or began on another host than that of the redirect URI, or the browser keeps no cookies")
	errNoNavigation = errors.New("openid: a login must begin with a navigation")
	errBadMaxAge    = errors.New("openid: max_age must be a number of seconds, up to ten years")
	errLoggedOut    = errors.New("openid: the provider logged the user out during the login")
	errCrossOrigin  = errors.New("openid: the logout came from another site")
	errOnlyHere     = errors.New("openid: the user was logged out, but not at the provider")
)

// kindError is one of package identity's errors in words of its own, as those speak of a directory.
type kindError struct {
	text string
	kind error
}

func (e kindError) Error() string { return "openid: " + e.text }
func (e kindError) Unwrap() error { return e.kind }

// unavailable keeps only an excerpt of the cause, which may quote a whole response.
func unavailable(what string, cause error) error {
	return kindError{what + ": " + excerpt(cause.Error()), identity.ErrUnavailable}
}

func invalid(format string, args ...any) error {
	return kindError{fmt.Sprintf(format, args...), identity.ErrInvalidCredentials}
}

// explanations are for the user. The first that fits counts.
var explanations = []struct {
	err    error
	status int
	text   string
}{
	{errNoAttempt, http.StatusBadRequest, "This sign-in has run out, or did not begin in this browser. Signing in needs cookies."},
	{errPrefetch, http.StatusServiceUnavailable, "Please sign in."}, // a browser discards such an answer, and asks again
	{errRevoked, http.StatusForbidden, "You were signed out, and the provider has not asked you to sign in again. Sign out there first."},
	{errUnproved, http.StatusForbidden, "This page needs a recent or a stronger sign-in, and the provider has not confirmed one."},
	{errOverage, http.StatusForbidden, "You are in too many groups for the provider to list. Please tell this site's administrator."},
	{ErrNotAllowed, http.StatusForbidden, "Your account has no access to this site."},
	{errBadMaxAge, http.StatusBadRequest, "max_age must be a number of seconds, up to ten years."},
	{errNoNavigation, http.StatusUnauthorized, "Please sign in."},
	{errCrossOrigin, http.StatusForbidden, "Another site cannot sign you out."},
	{errLoggedOut, http.StatusForbidden, "You were signed out at the provider meanwhile. Please sign in again."},
	{errOnlyHere, http.StatusServiceUnavailable, "You are signed out here, but could not be signed out at the provider."},
	{registry.ErrOtherUser, http.StatusForbidden, "You are signed in here as someone else."},
	{registry.ErrImpersonating, http.StatusForbidden, "You are acting as another user. Stop that first."},
	{registry.ErrLimit, http.StatusForbidden, "You are signed in on too many devices."},
	{registry.ErrTooLarge, http.StatusForbidden, "Your account's details are too large for this site."},
	{identity.ErrDisabled, http.StatusForbidden, "Your account is disabled."},
	{identity.ErrInvalidCredentials, http.StatusForbidden, "The sign-in was refused."},
	{registry.ErrRotated, http.StatusConflict, "Another tab has signed in meanwhile. Please try again."},
	{registry.ErrNotFound, http.StatusConflict, "Your session has changed meanwhile. Please try again."},
	{identity.ErrUnavailable, http.StatusServiceUnavailable, "That is not possible just now. Please try again."},
	{registry.ErrUnavailable, http.StatusServiceUnavailable, "That is not possible just now. Please try again."},
}

func explain(err error) (status int, text string) {
	if refusal, ok := errors.AsType[*ProviderError](err); ok {
		if status = http.StatusForbidden; refusal.passes() {
			status = http.StatusServiceUnavailable
		}
		return status, strings.TrimSpace("The provider did not sign you in: " + refusal.Code + ". " + refusal.Description)
	}
	for _, e := range explanations {
		if errors.Is(err, e.err) {
			return e.status, e.text
		}
	}
	return http.StatusInternalServerError, "Something went wrong on this site."
}

// serve runs a handler for browsers, with their conversation, and answers its error.
func (c *Client) serve(w http.ResponseWriter, r *http.Request, method string, handle func(http.ResponseWriter, *http.Request, *waysOn) error) {
	if !allow(w, r, method) {
		return
	}
	c.sessions.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var ways waysOn
		err := handle(w, r, &ways)
		if err == nil {
			return
		}
		status, text := explain(err)
		c.log(r, "openid: a login or a logout failed", status, err)
		w.Header().Set("Referrer-Policy", "no-referrer") // the address may have a code in it
		if c.cfg.Failed != nil {
			_ = r.ParseForm() // it leaves a form in any case
			r.Form.Set("next", ways.next)
			c.cfg.Failed(w, r, status, err)
			return
		}
		writeFailure(w, r, status, text, c.links(ways, status))
	})).ServeHTTP(w, r)
}

// allow starts every response, and refuses other methods.
func allow(w http.ResponseWriter, r *http.Request, method string) bool {
	w.Header().Set("Cache-Control", "no-store")
	if r.Method != method {
		w.Header().Set("Allow", method)
		http.Error(w, http.StatusText(http.StatusMethodNotAllowed), http.StatusMethodNotAllowed)
	}
	return r.Method == method
}

func writeHeader(w http.ResponseWriter, status int) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
	w.WriteHeader(status)
}

func (c *Client) log(r *http.Request, message string, status int, err error) {
	level := slog.LevelWarn
	switch {
	case errors.Is(err, errNoNavigation) || errors.Is(err, errPrefetch):
		level = slog.LevelDebug
	case status >= http.StatusInternalServerError:
		level = slog.LevelError
	}
	c.logger.Log(r.Context(), level, message, "issuer", c.cfg.Issuer, "status", status, "error", err)
}

// excerpt makes one short line of text that came from outside.
func excerpt(s string) string {
	return strings.Map(func(c rune) rune {
		if !unicode.IsPrint(c) {
			return ' '
		}
		return c
	}, fmt.Sprintf("%.300s", s))
}
