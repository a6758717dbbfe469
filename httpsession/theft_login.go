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

// newAnchor is for a conversation whose login got no mark.
func (m *Manager) newAnchor(c *registry.Conversation) anchor.Anchor {
	a := anchor.New()
	if _, impersonating := c.Actor(); m.cfg.BindDevice && !impersonating {
		a.InviteUntil = c.Created.Add(inviteFor).UnixMilli()
	}
	return a
}

// anchorLogin ties a login to the browser that is about to get its token.
func (m *Manager) anchorLogin(ctx context.Context, w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
	stored, _, _ := m.ports.Anchor(c) // a repeat's conversation has one
	if _, isBearer := m.bearer(r); stored == anchor.Exempt || stored == "" && (m.interval == 0 || isBearer) {
		m.dropShown(w, r)
		return nil
	}
	first := anchor.New()
	if isCrossSite(r) {
		first = m.newAnchor(c)
	}
	a, err := m.openJar(ctx, w, r, c, "", first)
	if _, now, _ := m.ports.Anchor(c); err == nil && m.cfg.BindDevice && a.Device == "" && !isCrossSite(r) {
		invite(w, &a, c.ID, now.UnixMilli())
	}
	return err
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
	if err == nil && counts && stored != anchor.Exempt {
		_, err = m.openJar(ctx, w, r, c, m.hostOf(r), anchor.New())
	}
	return err
}

// openJar sets the winner of a host's jar, beside a token.
func (m *Manager) openJar(ctx context.Context, w http.ResponseWriter, r *http.Request, c *registry.Conversation, host string, initial anchor.Anchor) (anchor.Anchor, error) {
	_, at, _ := m.ports.Anchor(c)
	now, interval := at.UnixMilli(), max(m.interval, shortestInterval.Milliseconds())
	a, err := m.amendAnchor(ctx, c, initial, func(a anchor.Anchor) (anchor.Anchor, error) {
		return a.Open(host, m.Device(r).Address, now, interval)
	})
	if err != nil {
		return a, err
	}
	life, err := m.markLife(ctx, c)
	if err == nil {
		m.dropMarks(w, a.Foreign(host, m.endedWith(r).marks))
		m.setMark(w, a.First(host, now, interval, now < a.InviteUntil), life)
	}
	return a, err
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
