package httpsession

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/rollcall/rollcall/httpsession/internal/anchor"
	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/registry"
)

// chooseOwnLogin returns the login that a client's tokens open, unless its cookies may be a copy.
func (m *Manager) chooseOwnLogin(ctx context.Context, w http.ResponseWriter, r *http.Request, j jar, renew bool) (s state, err error) {
	checks := m.checksAnchor(r)
	if checks {
		ctx = &asking{ctx, m, r}
	}
	if only := m.onlyLogin(j); only >= 0 {
		s, err = m.openToken(ctx, j[only], renew)
	} else {
		s, err = m.chooseLogin(ctx, w, r, j.of(&m.userCookie, &m.actorCookie), renew)
	}
	switch {
	case err != nil || !checks || s.fresh:
		return s, err
	case s.user() != nil:
		return m.inspect(ctx, w, r, s)
	case s.retired && m.interval > 0:
		return m.inspectRetired(ctx, w, r, j.of(&m.userCookie, &m.actorCookie), s)
	}
	return s, nil
}

// checksAnchor reports whether a request's cookies are checked. If not, the registry lets them open no anchored conversation.
func (m *Manager) checksAnchor(r *http.Request) bool {
	if m.interval == 0 && !m.mayHaveMarks(r) {
		return false
	}
	_, isBearer := m.bearer(r)
	return !isBearer
}

// inspect returns s if the request is from the conversation's browser.
func (m *Manager) inspect(ctx context.Context, w http.ResponseWriter, r *http.Request, s state) (state, error) {
	stored, now, counts := m.ports.Anchor(s.conversation)
	if !counts || stored == anchor.Exempt || stored == "" && m.interval == 0 {
		return s, nil
	} else if _, settled := m.glance(r, stored, now.UnixMilli()); settled {
		return s, nil
	}
	in := inspection{m: m, w: w, r: r, c: s.conversation, shown: m.shownBy(nil, r), now: now.UnixMilli()}
	return in.run(ctx, stored, s)
}

// glance reports whether a request will be served and, as for nearly all, whether nothing else is to be done. It allocates nothing.
func (m *Manager) glance(r *http.Request, stored string, now int64) (served, settled bool) {
	a, err := anchor.Parse(stored)
	if err != nil {
		return false, false
	}
	var room [4]anchor.Mark
	shown := m.shownBy(room[:0], r)
	_, served = a.JarOf(m.jarHost(&a, r), shown.marks)
	settled = served && !m.markIsDue(&a, shown, now)
	if m.cfg.BindDevice && a.Device != "" {
		genuine, counts := a.Proves(shown.proof, now)
		return served && (counts || !a.Bound && !genuine), settled && (counts && a.Bound || !a.Bound && !genuine)
	}
	return served, settled
}

func (m *Manager) markIsDue(a *anchor.Anchor, s shown, now int64) bool {
	return m.interval > 0 && (!a.Bound || m.cfg.DetectTheft > 0) && !anchor.HasNewer(s.marks, anchor.Step(m.interval), now)
}

// inspectRetired lets a jar whose token was replaced go on with its marks. Otherwise a thief could change the token, and be left alone.
func (m *Manager) inspectRetired(ctx context.Context, w http.ResponseWriter, r *http.Request, j jar, none state) (state, error) {
	for _, group := range j.byConversation() {
		if _, err := m.read(ctx, group, false); !errors.Is(err, registry.ErrRetired) { // only that error shows that the token is genuine
			continue
		}
		c, err := m.conversations.PeekID(ctx, group.id())
		if c.Anonymous() {
			_, err = m.absent(ctx, err)
			return none, err
		}
		s, err := m.inspect(ctx, w, r, state{conversation: c})
		none.ended, none.refusal, none.offer = cmp.Or(s.ended, none.ended), s.refusal, s.offer
		return none, err
	}
	return none, nil
}

// asking is the context of a read whose result goes to [Manager.inspect].
type asking struct {
	context.Context
	m *Manager
	r *http.Request
}

func (a *asking) Value(key any) any {
	if key == (port.BrowserKey{}) {
		return a
	}
	return a.Context.Value(key)
}

// Fits implements [port.Browser].
func (a *asking) Fits(stored string, now time.Time) bool {
	served, _ := a.m.glance(a.r, stored, now.UnixMilli())
	return served
}

// unchecked returns the context for a token whose client has passed already, or is not going to be served.
func unchecked(ctx context.Context) context.Context {
	return context.WithValue(ctx, port.BrowserKey{}, anyBrowser{})
}

type anyBrowser struct{}

func (anyBrowser) Fits(string, time.Time) bool { return true }
