package httpsession

import (
	"net/http"
	"net/textproto"
	"slices"
	"strings"

	"github.com/rollcall/rollcall/registry"
)

// The limits on what a request may make the middleware read. Of more, the last ones count: a browser
// sends older cookies first, and those for a longer path, which are never ours.
const (
	maxOfOneName     = 4 // as after a change of Config.CookieDomain
	maxCookies       = 128
	maxConversations = 16 // of logins, and again of visitors
)

// carried is a token that a client has, unchecked.
type carried struct {
	token registry.Token
	kind  *http.Cookie // one of the Manager's
	name  string       // the cookie's; empty for a bearer token
	fresh bool         // it is the response that has it
}

func (c carried) spare() bool { return len(c.name) > len(c.kind.Name) }

// jar is a client's tokens as they will be once the response has arrived.
type jar []carried

// cookies appends the client's cookies to j. With freshOnly, it passes over the request's. It finds what
// [http.Request.Cookies] does, without the allocations, as every request comes through here.
func (m *Manager) cookies(j jar, w http.ResponseWriter, r *http.Request, freshOnly bool) jar {
	for _, line := range r.Header["Cookie"] {
		for more := !freshOnly; more; {
			var pair string
			pair, line, more = strings.Cut(line, ";")
			if pair = textproto.TrimString(pair); !strings.HasPrefix(pair, m.userCookie.Name) || strings.HasPrefix(pair[len(m.userCookie.Name):], markSuffix) {
				continue
			}
			name, value, _ := strings.Cut(pair, "=")
			if name = textproto.TrimString(name); len(value) > 1 && value[0] == '"' && value[len(value)-1] == '"' {
				value = value[1 : len(value)-1]
			}
			if kind := m.kindOf(name); kind != nil {
				j = j.with(carried{registry.Token(value), kind, name, false})
			}
		}
	}
	for _, line := range w.Header()["Set-Cookie"] {
		pair, _, _ := strings.Cut(line, ";")
		if name, value, _ := strings.Cut(pair, "="); m.kindOf(name) != nil {
			j = slices.DeleteFunc(j, func(c carried) bool { return c.name == name })
			j = j.with(carried{registry.Token(value), m.kindOf(name), name, true})
		}
	}
	return j
}

// OwnsCookie reports whether the Manager sets a cookie of that name. A proxy can keep those from an
// app that should hold no token.
func (m *Manager) OwnsCookie(name string) bool {
	suffix, ours := strings.CutPrefix(name, m.userCookie.Name)
	return m.kindOf(name) != nil || ours && (isMark(suffix) || suffix == probeSuffix || suffix == proofSuffix)
}

// kindOf returns the cookie that has a name, or whose spare has, or nil.
func (m *Manager) kindOf(name string) *http.Cookie {
	rest, ours := strings.CutPrefix(name, m.userCookie.Name)
	switch suffix, tag, spare := strings.Cut(rest, "."); {
	case !ours || spare && len(tag) != tagLength:
	case suffix == "":
		return &m.userCookie
	case suffix == visitorSuffix:
		return &m.visitorCookie
	case suffix == actorSuffix:
		return &m.actorCookie
	case suffix == pendingSuffix:
		return &m.pendingCookie
	}
	return nil
}

// with adds what has the form of a token.
func (j jar) with(c carried) jar {
	namesakes, oldest, copied := 0, 0, false
	for i := len(j) - 1; i >= 0; i-- {
		switch other := &j[i]; {
		case other.token == c.token && other.name == c.name && other.kind == c.kind:
			return j
		case other.token == c.token:
			c.token, copied = other.token, true
		case other.name == c.name:
			namesakes, oldest = namesakes+1, i
		}
	}
	switch {
	case !copied && c.token.ID() == "":
		return j
	case namesakes >= maxOfOneName:
		j = slices.Delete(j, oldest, oldest+1)
	case len(j) >= maxCookies:
		j = slices.Delete(j, 0, 1)
	}
	if !copied { // it outlives the header, as does the ID in it: fasthttp reuses its bytes, even within a request
		c.token = registry.Token(strings.Clone(string(c.token)))
	}
	return append(j, c)
}

// presented appends to j the tokens that a request is judged by: its bearer token or else its
// cookies, and what the response sets.
func (m *Manager) presented(j jar, w http.ResponseWriter, r *http.Request, foreign bool) jar {
	token, isBearer := m.bearer(r)
	if j = m.cookies(j, w, r, isBearer || foreign); !isBearer {
		return j
	}
	for _, kind := range [...]*http.Cookie{&m.userCookie, &m.pendingCookie} {
		if !slices.ContainsFunc(j, func(c carried) bool { return c.kind == kind }) {
			j = j.with(carried{token: token, kind: kind})
		}
	}
	return j
}

func (m *Manager) bearer(r *http.Request) (registry.Token, bool) {
	if !m.cfg.Bearer {
		return "", false
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	return registry.Token(strings.TrimLeft(token, " ")), strings.EqualFold(scheme, "Bearer")
}

// of returns the tokens of some kinds: each kind's own cookies in turn, and then the spares, newest first.
func (j jar) of(kinds ...*http.Cookie) (sorted jar) {
	for _, kind := range kinds {
		for _, c := range j {
			if c.kind == kind && !c.spare() {
				sorted = append(sorted, c)
			}
		}
	}
	for _, c := range slices.Backward(j) {
		if c.spare() && slices.Contains(kinds, c.kind) {
			sorted = append(sorted, c)
		}
	}
	return sorted
}

// byConversation groups the tokens, and keeps their order.
func (j jar) byConversation() (groups []jar) {
	for _, c := range j {
		if i := slices.IndexFunc(groups, func(g jar) bool { return g.id() == c.token.ID() }); i >= 0 {
			groups[i] = append(groups[i], c)
		} else if len(groups) < maxConversations {
			groups = append(groups, jar{c})
		}
	}
	return groups
}

func (j jar) hasSpare() bool { return slices.ContainsFunc(j, carried.spare) }

// id returns the conversation of a group.
func (j jar) id() registry.ID { return j[0].token.ID() }
