package httpsession

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"html/template"
	"io"
	"mime"
	"net/http"
	"strings"

	"github.com/rollcall/rollcall/registry"
)

const (
	formField, formHeader = "rollcall_for", "Rollcall-For"
	// readAhead is how much of a form is searched for the field before the handler runs.
	readAhead = 1 << 20
)

// FormField returns a hidden input that says whom the page was made for. If a form comes with it
// after another user has logged in to the browser, or an impersonation has begun or ended,
// [Manager.Wrap] answers 409 and the handler does not run. A script sends the input's value in the
// header Rollcall-For. The value is no secret, and a visitor's page fits every user.
//
// It needs Wrap or a guard in front. Put it before any file input: Wrap reads a megabyte of the form
// ahead, and a mismatch beyond that is an error when the handler reads the body. Leave it out
// of the forms that log out and that stop an impersonation, which should always work.
func (m *Manager) FormField(r *http.Request) template.HTML {
	return template.HTML(`<input type="hidden" name="` + formField + `" value="` + addressee(m.known(r).user()) + `">`) //nolint:gosec // all of it is ours
}

// addressee stands for a conversation's user and its actor. It is empty if c is nil.
func addressee(c *registry.Conversation) string {
	if c == nil {
		return ""
	}
	actor, _ := c.Actor()
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %q", c.Identity.UserID, actor.UserID))
	return base64.RawURLEncoding.EncodeToString(sum[:16])
}

// checkAddressee reports whether r says whom it was meant for, and whether that is c's user.
// It leaves r with a body that can still be read whole.
func checkAddressee(r *http.Request, c *registry.Conversation) (named, matches bool) {
	var value string
	switch header := r.Header[formHeader]; {
	case c == nil:
	case len(header) > 0:
		value = header[0]
	case len(r.PostForm) > 0: // other middleware has read the body
		value = r.PostForm.Get(formField)
	case r.ContentLength != 0 && r.Body != nil && mayAct(r):
		if body := watchForm(r, c); body != nil {
			r.Body, value = body, body.searchAhead()
		}
	}
	return value != "", value != "" && value == addressee(c)
}

var errOtherAddressee = errors.New("httpsession: the form was made for another user")

// formBody is a form on its way to the handler. It looks for the field as the bytes pass, so that
// it needs no room for an upload, and the handler may read them in any way.
type formBody struct {
	io.ReadCloser
	user   *registry.Conversation
	marker []byte // what precedes the field's value; nil once that has been found
	window []byte // the last bytes, in which the marker may have begun
	value  string
	ahead  bytes.Buffer
	err    error
}

// watchForm returns nil unless r's body is a form.
func watchForm(r *http.Request, c *registry.Conversation) *formBody {
	body := &formBody{ReadCloser: r.Body, user: c}
	switch mediaType, params, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); mediaType {
	case "application/x-www-form-urlencoded":
		body.marker, body.window = []byte("&"+formField+"="), []byte("&")
	case "multipart/form-data": // HTML fixes these bytes, and no file has the boundary
		body.marker = []byte("--" + params["boundary"] + "\r\nContent-Disposition: form-data; name=\"" + formField + "\"\r\n\r\n")
	default:
		return nil
	}
	return body
}

// searchAhead returns the field's value, or "" if the start of the form has none.
func (b *formBody) searchAhead() string {
	for b.marker != nil && b.err == nil && b.ahead.Len() < readAhead {
		b.ahead.Grow(bytes.MinRead)
		room := b.ahead.AvailableBuffer()
		b.ahead.Write(room[:b.pass(room[:cap(room)])])
	}
	return b.value
}

func (b *formBody) Read(p []byte) (n int, _ error) {
	if b.ahead.Len() > 0 {
		return b.ahead.Read(p)
	} else if b.err == nil {
		n = b.pass(p)
	}
	return n, b.err
}

// pass reads on, and looks for the field.
func (b *formBody) pass(p []byte) (n int) {
	if n, b.err = b.ReadCloser.Read(p); b.marker == nil {
		return n
	}
	b.window = append(b.window, p[:n]...)
	_, rest, found := bytes.Cut(b.window, b.marker)
	if end := bytes.IndexAny(rest, "&\r"); end >= 0 {
		rest = rest[:end]
	} else if !found || b.err == nil && strings.HasPrefix(addressee(b.user), string(rest)) {
		b.window = append(b.window[:0], b.window[max(len(b.window)-len(b.marker)-len(rest), 0):]...)
		return n
	}
	if b.marker, b.value = nil, string(rest); b.value != "" && b.value != addressee(b.user) {
		b.err = errOtherAddressee
		return 0
	}
	return n
}
