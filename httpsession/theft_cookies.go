package httpsession

import (
	"cmp"
	"context"
	"net/http"
	"net/textproto"
	"slices"
	"strings"
	"time"

	"github.com/rollcall/rollcall/httpsession/internal/anchor"
	"github.com/rollcall/rollcall/registry"
)

const (
	markSuffix, probeSuffix, proofSuffix = "-mark.", "-probe", "-device"

	probeLife = time.Minute
)

// shown is what a request has beside its tokens.
type shown struct {
	marks        []anchor.Mark
	probe, proof string
}

// shownBy appends the marks to room.
func (m *Manager) shownBy(room []anchor.Mark, r *http.Request) shown {
	s := shown{marks: room}
	for _, line := range r.Header["Cookie"] {
		for more := true; more; {
			var pair string
			pair, line, more = strings.Cut(line, ";")
			rest, ours := strings.CutPrefix(textproto.TrimString(pair), m.userCookie.Name)
			switch named := len(markSuffix) + anchor.TagLength; {
			case !ours:
			case len(rest) > named && isMark(rest[:named]) && rest[named] == '=':
				s.marks = append(s.marks, anchor.Mark{Tag: rest[len(markSuffix):named], Value: rest[named+1:]})
			case strings.HasPrefix(rest, probeSuffix+"="):
				s.probe = rest[len(probeSuffix+"="):]
			case strings.HasPrefix(rest, proofSuffix+"="):
				s.proof = rest[len(proofSuffix+"="):]
			}
		}
	}
	return s
}

func isMark(suffix string) bool {
	return len(suffix) == len(markSuffix)+anchor.TagLength && strings.HasPrefix(suffix, markSuffix)
}

// mayHaveMarks is quick, for the requests of an app that makes none.
func (m *Manager) mayHaveMarks(r *http.Request) bool {
	return slices.ContainsFunc(r.Header["Cookie"], func(line string) bool { return strings.Contains(line, markSuffix) })
}

// setOwn sets a cookie that has the login's name and a suffix.
func (m *Manager) setOwn(w http.ResponseWriter, suffix, value string, maxAge int) {
	c := m.userCookie
	if c.Name += suffix; c.Valid() == nil { // a mark's name may be a client's
		setCookie(w, c, registry.Token(value), maxAge)
	}
}

func (m *Manager) setMark(w http.ResponseWriter, mark anchor.Mark, maxAge int) {
	m.setOwn(w, markSuffix+mark.Tag, mark.Value, maxAge)
}

func (m *Manager) dropMarks(w http.ResponseWriter, marks []anchor.Mark) {
	for _, mark := range marks {
		m.setOwn(w, markSuffix+mark.Tag, "", deleteNow)
	}
}

// endedWith returns what a login or a logout may delete. Those can leave the conversation of the
// cookies alone if the request is from another origin, or has a bearer token.
func (m *Manager) endedWith(r *http.Request) shown {
	if _, isBearer := m.bearer(r); isBearer || m.isForeign(r) {
		return shown{}
	}
	return m.shownBy(nil, r)
}

// dropShown follows the end of all that a client held.
func (m *Manager) dropShown(w http.ResponseWriter, r *http.Request) {
	s := m.endedWith(r)
	if m.dropMarks(w, s.marks[:min(len(s.marks), maxCookies)]); s.proof != "" && len(s.marks) > 0 {
		m.setOwn(w, proofSuffix, "", deleteNow)
	}
}

// foreignMarks returns the marks of earlier logins, once the client is left with no token of those.
func (m *Manager) foreignMarks(w http.ResponseWriter, r *http.Request, c *registry.Conversation, a *anchor.Anchor, s shown) []anchor.Mark {
	if slices.ContainsFunc(m.cookiesOf(w, r).of(&m.userCookie, &m.actorCookie), func(held carried) bool {
		return held.token.ID() != c.ID && held.token.ID() != realUser(c).Conversation
	}) {
		return nil
	}
	return a.Foreign(m.hostOf(r), s.marks)
}

// markLife outlasts the real user's conversation, as a token that outlived its marks would look like a copy. That
// holds beside a session cookie too: after a crash, a browser may restore those from a much older file.
func (m *Manager) markLife(ctx context.Context, c *registry.Conversation) (int, error) {
	const slack = 24 * time.Hour // for a client's clock that is put forward
	own, err := m.ownConversation(ctx, state{conversation: c})
	if own == nil {
		return 0, cmp.Or(err, registry.ErrNotFound)
	} else if m.adoption != nil { // an adopted session's end can move
		return int(longestCookie / time.Second), nil
	}
	return int(min(own.Lifetime()-own.Age()+slack, longestCookie) / time.Second), nil
}

// jarHost is [Manager.hostOf] where that matters.
func (m *Manager) jarHost(a *anchor.Anchor, r *http.Request) string {
	if !a.Shared() {
		return ""
	}
	return m.hostOf(r)
}

// hostOf names the cookie jar that a request comes from, where hosts share a conversation. Ports share a jar.
func (m *Manager) hostOf(r *http.Request) string {
	forwarded := ""
	if m.isProxy(peerOf(withoutPort(r.RemoteAddr))) {
		forwarded, _, _ = strings.Cut(r.Header.Get("X-Forwarded-Host"), ",")
	}
	return cmp.Or(strings.ToLower(clip(withoutPort(cmp.Or(m.cfg.CookieDomain, forwarded, r.Host)))), "?")
}
