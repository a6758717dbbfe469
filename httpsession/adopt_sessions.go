package httpsession

import (
	"context"
	"errors"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// oldSessions follows the sessions of another library. Each has names, which lead to its
// conversation. No name opens anything but through registry.Adopter.
type oldSessions struct{ store *store.Store }

// tied is a conversation that belongs to an old session.
type tied struct {
	ID, User string
	// Ended is the reason, or "" while it is live.
	Ended string
	key   record.Digest
}

func tiedOf(h *record.Head) *tied { return &tied{string(h.ID), h.User, string(h.Ended()), h.Key} }

// has reports whether the session's name was this one when t was read.
func (t *tied) has(name string) bool { return t.key == store.SessionKey(t.User, name) }

// expired reports whether a deadline has ended the conversation.
func (t *tied) expired() bool { return record.Reason(t.Ended).Expiry() }

// named returns the conversation that a name of the user's leads to, live or not, or nil.
func (s oldSessions) named(ctx context.Context, user, name string) (*tied, error) {
	h, err := s.store.ReadNamed(ctx, store.SessionKey(user, name))
	if errors.Is(err, record.ErrNotFound) || errors.Is(err, record.ErrDamaged) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return tiedOf(h), nil
}

// name makes names of the user's lead to a conversation, live or not.
func (s oldSessions) name(ctx context.Context, user, id string, names ...string) error {
	h, err := s.store.ReadHead(ctx, record.ID(id))
	for _, name := range names {
		if err == nil {
			err = s.store.Name(ctx, store.SessionKey(user, name), h)
		}
	}
	return err
}

// all returns the live conversations that are tied to a session, but for those with an attribute.
func (s oldSessions) all(ctx context.Context, without string) (all []*tied, _ error) {
	for r, err := range s.store.Records(ctx) {
		if errors.Is(err, record.ErrDamaged) { // it opens for nobody
			continue
		} else if err != nil {
			return nil, err
		}
		if _, has := r.Attribute(without); r.Tie != record.NoTie && !has {
			all = append(all, tiedOf(&r.Head))
		}
	}
	return all, nil
}

// end ends a conversation as idle, unless its session has been renamed since t was read.
func (s oldSessions) end(ctx context.Context, t *tied) (bool, error) {
	ctx, cancel := s.store.Link.Bound(ctx)
	defer cancel()
	h, err := s.store.ReadHead(ctx, record.ID(t.ID))
	if err != nil || h.Key != t.key || h.Ended() != "" {
		return false, err
	}
	return s.store.EndRead(ctx, h, record.Idle)
}
