package httpsession

import (
	"context"
	"net/http"
	"sync/atomic"

	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/registry"
)

// state is what is known about the client at one point of a request.
type state struct {
	conversation *registry.Conversation // nil if there is none
	token        registry.Token         // opens it; empty if a key does
	ended        ending                 // of the login that the client had
	vouchedAt    int64                  // when the upstream layer says that the user authenticated, in Unix milliseconds

	returned string  // see returnMark
	refusal  int16   // what a guard answers, if the request may not use its client's conversation
	fresh    bool    // the token is this response's, so the client does not have it yet
	sealed   bool    // the conversation is live, under a key that this instance lacks
	retired  bool    // the client has a token that was replaced
	offer    urgency // of the mark that the response has
	foreign  bool    // in a visit's first state, that the request is from another origin
}

// ending is the zero value if nothing is known to have ended.
type ending struct {
	reason registry.Reason
	cause  *registry.Cause // a pointer keeps a visit small
}

// endingOf returns what an error says about an end.
func endingOf(err error) (e ending) {
	e.reason, _ = registry.EndReason(err)
	if cause, ok := registry.EndCause(err); ok {
		e.cause = &cause
	}
	return e
}

var loggedOut = ending{reason: registry.ReasonLogout}

// user returns the conversation unless it is anonymous.
func (s state) user() *registry.Conversation {
	if s.conversation == nil || s.conversation.Anonymous() {
		return nil
	}
	return s.conversation
}

// visit is the context of a request behind Wrap. Its current conversation
// follows Login and Logout. It holds its values, the request and the first state
// by value, so that all are one allocation. That is quickest up to 512 bytes.
type visit struct {
	context.Context
	state atomic.Pointer[state]

	byManager, asCurrent contextValue
	first                state
	request              http.Request
}

// CurrentConversation is what [registry.FromContext] calls.
func (v *visit) CurrentConversation() *registry.Conversation { return v.state.Load().conversation }

// String keeps the request's cookies out of a printed context.
func (*visit) String() string { return "httpsession.Wrap" }

// begin returns a visit, whose request is r with the visit as its context.
func (m *Manager) begin(r *http.Request, s state, foreign bool) *visit {
	s.foreign = foreign
	v := &visit{first: s}
	v.byManager = contextValue{r.Context(), m.visitKey, v}
	v.asCurrent = contextValue{&v.byManager, port.CurrentKey{}, v}
	v.Context = &v.asCurrent
	v.state.Store(&v.first)
	v.request = *r.WithContext(v)
	return v
}

// serve runs next in a visit, unless the request was meant for another user than s's.
func (m *Manager) serve(next http.Handler, w http.ResponseWriter, r *http.Request, s state, foreign bool) {
	v := m.begin(r, s, foreign)
	inner := &v.request
	if s.conversation != nil {
		keepPrivate(w.Header(), r, s.user() != nil)
	}
	if named, matches := checkAddressee(inner, s.user()); named && !matches {
		m.deny(w, inner, http.StatusConflict, proof{})
		return
	} else if !named && (foreign || s.returned != "") {
		v.first = m.screen(r, s, foreign)
		v.first.foreign = foreign
	}
	defer func() {
		// The server removes an upload's temporary files only for its own Request.
		if form := inner.MultipartForm; form != nil && form != r.MultipartForm {
			_ = form.RemoveAll()
		}
	}()
	next.ServeHTTP(w, inner)
}

// visitOf returns nil unless r has passed this Manager's Wrap.
func (m *Manager) visitOf(r *http.Request) *visit {
	v, _ := r.Context().Value(m.visitKey).(*visit)
	return v
}

// stateOf returns the client's state, with or without Wrap in front.
func (m *Manager) stateOf(w http.ResponseWriter, r *http.Request, renew bool) (state, error) {
	if v := m.visitOf(r); v != nil {
		return *v.state.Load(), nil
	}
	foreign := m.fromOtherOrigin(r)
	s, err := m.find(w, r, renew, foreign)
	return m.screen(r, s, foreign), err
}

// isForeign is fromOtherOrigin as Wrap has judged it, before any router changed the request.
func (m *Manager) isForeign(r *http.Request) bool {
	if v := m.visitOf(r); v != nil {
		return v.first.foreign
	}
	return m.fromOtherOrigin(r)
}

// cookiesOf returns the cookies that a request may use.
func (m *Manager) cookiesOf(w http.ResponseWriter, r *http.Request) jar {
	return m.cookies(nil, w, r, m.isForeign(r))
}

// presentedIn returns the tokens that a request is judged by.
func (m *Manager) presentedIn(w http.ResponseWriter, r *http.Request) jar {
	return m.presented(nil, w, r, m.isForeign(r))
}

// update records a change for the rest of the request. Without Wrap, the
// response's cookies are the only record.
func (m *Manager) update(r *http.Request, s state) {
	if v := m.visitOf(r); v != nil {
		v.state.Store(&s)
	}
}

// known returns what Wrap has found, or nothing.
func (m *Manager) known(r *http.Request) state {
	if v := m.visitOf(r); v != nil {
		return *v.state.Load()
	}
	return state{}
}
