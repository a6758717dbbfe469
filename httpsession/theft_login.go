package httpsession

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/rollcall/rollcall/httpsession/internal/anchor"
	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/registry"
)

// inviteFor is how long after a login its browser is asked to register a key, if the login's response could
// not ask. In that time, a thief with the cookies could register one too.
const inviteFor = 10 * time.Minute

// invites reports whether a response may ask the browser of c to register.
func (m *Manager) invites(a *anchor.Anchor, c *registry.Conversation) bool {
	_, impersonating := c.Actor()
	return m.cfg.BindDevice && a.Invites && a.Device == "" && !impersonating && c.Age() < inviteFor
}

// anchoring returns the option that ties a login to its browser, or nil. The anchor is stored with the
// conversation. So every response with a token has the winner too, whichever instance repeats the login.
func (m *Manager) anchoring(r *http.Request) registry.Option {
	if _, isBearer := m.bearer(r); m.interval == 0 || isBearer {
		return nil
	}
	a, _ := anchor.New().Open("", m.Device(r).Address, nil) // only further hosts have a limit
	a.Invites = m.cfg.BindDevice && isCrossSite(r)
	return m.ports.WithAnchor(port.Anchor{Text: a.String(), Holds: true})
}

// markLogin gives the winner to the browser that gets a login's token.
func (m *Manager) markLogin(ctx context.Context, w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
	stored, now, _ := m.ports.Anchor(c)
	if stored == "" || stored == anchor.Exempt {
		m.dropShown(w, r)
		return nil
	}
	a, err := parseAnchor(stored)
	if err != nil || !a.HasWinner() {
		return err
	} else if m.cfg.BindDevice && a.Device == "" && !isCrossSite(r) && c.Age() < inviteFor {
		invite(w, &a, c.ID, now.UnixMilli())
	}
	return m.setWinner(ctx, w, r, c, &a, "")
}

var errBoundElsewhere = errors.New("httpsession: with Config.BindDevice, a login cannot be handed to another host")

// anchorHost gives one more host a jar of its own.
func (m *Manager) anchorHost(ctx context.Context, w http.ResponseWriter, r *http.Request, c *registry.Conversation) (err error) {
	stored, _, counts := m.ports.Anchor(c)
	if m.cfg.BindDevice {
		return errBoundElsewhere
	} else if counts && stored == "" && m.interval == 0 { // or the two hosts would look like two browsers, once marks are switched on
		stored, err = m.ports.SwapAnchor(ctx, c, "", port.Anchor{Text: anchor.Exempt})
	}
	if err != nil || !counts || stored == anchor.Exempt {
		return err
	}
	a, err := m.amendAnchor(ctx, c, anchor.New(), func(a anchor.Anchor) (anchor.Anchor, error) {
		return a.Open(m.hostOf(r), m.addressOf(r), m.shownBy(nil, r).marks)
	})
	if err != nil {
		return err
	}
	return m.setWinner(ctx, w, r, c, &a, m.hostOf(r))
}

// setWinner is for a response that also has the token.
func (m *Manager) setWinner(ctx context.Context, w http.ResponseWriter, r *http.Request, c *registry.Conversation, a *anchor.Anchor, host string) error {
	life, err := m.markLife(ctx, c)
	if err != nil {
		return err
	}
	_, now, _ := m.ports.Anchor(c)
	issued := now.UnixMilli()
	if m.invites(a, c) { // with the next mark, which is so due at once
		issued -= anchor.Step(m.interval)
	}
	m.dropMarks(w, a.Foreign(host, m.endedWith(r).marks))
	m.setMark(w, a.Winner(host, issued), life)
	return nil
}

// amendAnchor stores what change makes of c's anchor, or of a if there is none. change must leave its own result as it is.
func (m *Manager) amendAnchor(ctx context.Context, c *registry.Conversation, a anchor.Anchor, change func(anchor.Anchor) (anchor.Anchor, error)) (_ anchor.Anchor, err error) {
	for stored, _, _ := m.ports.Anchor(c); ; { // each further round follows a write, of this request or another
		if stored != "" {
			a, err = parseAnchor(stored)
		}
		if err == nil {
			a, err = change(a)
		}
		if err != nil || a.String() == stored {
			return a, err
		}
		if stored, err = m.ports.SwapAnchor(ctx, c, stored, port.Anchor{Text: a.String(), Holds: a.Holds()}); err != nil {
			return a, err
		}
	}
}

// Unmarked returns a Manager like m, but without [Config.DetectTheft] and [Config.BindDevice]. Its logins
// give a token that works alone, for a client that is no browser. If such a token does come back
// in a cookie, m ties the conversation to that browser, after about an interval of use.
func (m *Manager) Unmarked() *Manager {
	plain := &Manager{settings: m.settings}
	plain.cfg.DetectTheft, plain.cfg.BindDevice, plain.interval = 0, false, 0
	return plain
}
