package httpsession

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync/atomic"

	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/registry"
)

// FinishAdoption ends the conversations whose old sessions are gone, and returns how many it ended.
// Those whose sessions it finds no longer depend on them. Call it once no instance without Rollcall is left,
// and before [New] takes the place of [NewAdopting]. It is safe to repeat.
//
// eachSession must call visit for every session in the old library's store, with a request in which
// [Adoption.Read] finds that session. It may be run twice. If it fails, nothing is ended.
//
// The store cannot say whether a session was logged out or expired, so the ends are
// [registry.ReasonIdle]. A session that eachSession has missed is adopted afresh at its next request.
func (m *Manager) FinishAdoption(ctx context.Context, eachSession func(visit func(*http.Request) error) error) (ended int, err error) {
	if m.adoption == nil || eachSession == nil {
		return 0, errors.New("httpsession: FinishAdoption needs a Manager from NewAdopting, and a list of the old sessions")
	}
	// The conversations are read first, so that the session of each is older than the list.
	all, err := m.adoption.sessions.All(ctx, string(oldReleased))
	if err != nil {
		return 0, err
	}
	c := census{Manager: m, unmatched: map[string][]*tiedConversation{}, users: map[string]string{}}
	tied := make([]*tiedConversation, len(all))
	for i, t := range all {
		tied[i] = &tiedConversation{Tied: t}
		c.unmatched[t.User] = append(c.unmatched[t.User], tied[i])
	}
	for pass := 0; pass < 2 && len(c.unmatched) > 0; pass++ { // a list can miss a session whose ID is changing
		if err := eachSession(func(r *http.Request) error { return c.match(ctx, r) }); err != nil {
			return 0, fmt.Errorf("httpsession: list the old sessions: %w", err)
		}
	}
	var count atomic.Int64
	err = port.Each(ctx, tied, func(ctx context.Context, t *tiedConversation) error {
		ended, err := m.settle(ctx, t)
		if ended {
			count.Add(1)
		}
		if errors.Is(err, registry.ErrNotFound) {
			return nil
		}
		return err
	})
	return int(count.Load()), err
}

type tiedConversation struct {
	*port.Tied
	// found says that the store has its session. renewed says that the store has its login under an
	// ID that no request has shown, so the browser may or may not have that.
	found, renewed bool
}

// census matches old sessions with conversations.
type census struct {
	*Manager
	unmatched map[string][]*tiedConversation // by user
	users     map[string]string              // the directory's spelling of each user, or "" if it refuses them
}

func (c census) match(ctx context.Context, r *http.Request) error {
	old, err := c.adoption.read(r)
	if err != nil || old.UserID == "" {
		return err
	}
	user, known := c.users[old.UserID]
	if !known {
		who, err := c.adoption.Identity(ctx, old.UserID)
		if err == nil {
			user = who.UserID
		} else if !refusedByDirectory(err) {
			return err
		}
		c.users[old.UserID] = user
	}
	waiting := c.unmatched[user]
	if i := slices.IndexFunc(waiting, func(t *tiedConversation) bool { return t.Has(old.name()) }); i >= 0 {
		waiting[i].found = true
		if c.unmatched[user] = slices.Delete(waiting, i, i+1); len(waiting) == 1 {
			delete(c.unmatched, user)
		}
		return nil
	} else if len(waiting) == 0 || !old.timed() {
		return nil
	}
	if known, err := c.adoption.sessions.Named(ctx, user, old.name()); err != nil || known != nil {
		return err // it has a previous ID, under which a slow request has saved it again
	}
	h, err := c.adoption.sessions.Named(ctx, user, old.secondName(""))
	for _, t := range waiting {
		t.renewed = t.renewed || h != nil && t.ID == h.ID
	}
	return err
}

// settle releases a conversation from its session, or ends it if that is gone. In doubt it leaves the
// conversation to its next request.
func (m *Manager) settle(ctx context.Context, t *tiedConversation) (ended bool, _ error) {
	if !t.found && t.renewed {
		return false, nil
	} else if !t.found {
		return m.adoption.sessions.End(ctx, t.Tied)
	}
	c, err := m.conversations.PeekID(ctx, registry.ID(t.ID))
	if err != nil {
		return false, err
	}
	return false, oldReleased.Set(ctx, c, true)
}
