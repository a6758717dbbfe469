package httpsession

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"html/template"
	"io"
	"math"
	"mime"
	"net/http"
	"reflect"
	"strings"

	"github.com/rollcall/rollcall/registry"
)

const (
	formField, formHeader = "rollcall_for", "X-Rollcall-For" // a proxy in front of an app refuses a client's Rollcall-* headers
	// These say how much of a form is searched for the field before the handler runs. An upload's
	// handler may have to run early, to extend the deadline.
	formAhead, uploadAhead = 1 << 20, 64 << 10
	maxBoundary            = 70 // RFC 2046
)

// FormField returns a hidden input that says whom the page was made for. If a form comes with it
// after another user has logged in to the browser, or an impersonation has begun or ended,
// [Manager.Wrap] answers 409 and the handler does not run. A script sends the input's value in the
// header X-Rollcall-For. The value is no secret, and a visitor's page fits every user.
//
// It needs Wrap or a guard in front. Put it before any file input: Wrap does not read a large
// upload ahead, and a mismatch behind one is an error when the handler reads the body. Leave it out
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
			value = body.searchAhead(r.ContentLength)
			if r.Body = body; reflect.TypeOf(body.ReadCloser) == limitedBody { // ParseForm then leaves the limit to that
				r.Body = http.MaxBytesReader(nil, body, math.MaxInt64)
			}
		}
	}
	return value != "", value != "" && value == addressee(c)
}

var limitedBody = reflect.TypeOf(http.MaxBytesReader(nil, nil, 0))

var errOtherAddressee = errors.New("httpsession: the form was made for another user")

// formBody is a form on its way to the handler. It looks for the field as the bytes pass, so that
// it needs no room for an upload, and the handler may read them in any way.
type formBody struct {
	io.ReadCloser
	user   *registry.Conversation
	marker []byte // what precedes the field's value; nil once that has been found
	window []byte // the last bytes, in which the marker may have begun
	upload bool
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
		if body.upload = true; len(params["boundary"]) > maxBoundary {
			return nil
		}
		body.marker = []byte("--" + params["boundary"] + "\r\nContent-Disposition: form-data; name=\"" + formField + "\"\r\n\r\n")
	default:
		return nil
	}
	return body
}

// searchAhead returns the field's value, or "" if the start of the form has none.
func (b *formBody) searchAhead(length int64) string {
	large := b.upload && (length < 0 || length > uploadAhead)
	for b.marker != nil && b.err == nil && b.ahead.Len() < formAhead {
		if large && (b.ahead.Len() >= uploadAhead || bytes.Contains(b.ahead.Bytes(), []byte(`; filename="`))) {
			break
		}
		b.ahead.Grow(bytes.MinRead)
		room := b.ahead.AvailableBuffer()
		b.ahead.Write(room[:b.pass(room[:cap(room)])])
	}
	return b.value
}

func (b *formBody) Read(p []byte) (n int, _ error) {
	if b.ahead.Len() > 0 {
		return b.ahead.Read(p)
	} else if b.err != nil {
		return 0, b.err
	}
	searching := b.marker != nil
	if n = b.pass(p); searching && b.value != "" && b.value != addressee(b.user) { // it is too late for a 409
		n, b.err = 0, errOtherAddressee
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
	b.marker, b.value = nil, string(rest)
	return n
}
