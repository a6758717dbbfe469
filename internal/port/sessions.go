package port

import (
	"context"
	"errors"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Sessions is how httpsession follows the sessions of another library. Each has names, which
// lead to its conversation. No name opens anything but through registry.Adopter.
type Sessions struct{ store *store.Store }

// Sessions returns those of the Registry.
func (p *Ports[E]) Sessions() Sessions { return Sessions{p.Store} }

// Tied is a conversation that belongs to an old session.
type Tied struct {
	ID, User string
	// Ended is the reason, or "" while it is live.
	Ended string
	key   record.Digest
}

func tied(h *record.Head) *Tied { return &Tied{string(h.ID), h.User, string(h.Ended()), h.Key} }

// Has reports whether the session's name was this one when t was read.
func (t *Tied) Has(name string) bool { return t.key == store.SessionKey(t.User, name) }

// Expired reports whether a deadline has ended the conversation.
func (t *Tied) Expired() bool { return record.Reason(t.Ended).Expiry() }

// Named returns the conversation that a name of the user's leads to, live or not, or nil.
func (s Sessions) Named(ctx context.Context, user, name string) (*Tied, error) {
	h, err := s.store.ReadNamed(ctx, store.SessionKey(user, name))
	if errors.Is(err, record.ErrNotFound) || errors.Is(err, record.ErrDamaged) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return tied(h), nil
}

// Name makes names of the user's lead to a conversation, live or not.
func (s Sessions) Name(ctx context.Context, user, id string, names ...string) error {
	h, err := s.store.ReadHead(ctx, record.ID(id))
	for _, name := range names {
		if err == nil {
			err = s.store.Name(ctx, store.SessionKey(user, name), h)
		}
	}
	return err
}

// Unname removes a name, if it leads to that conversation.
func (s Sessions) Unname(ctx context.Context, user, id, name string) error {
	return s.store.Unname(ctx, store.SessionKey(user, name), record.ID(id))
}

// Rename ties a conversation to its session's new name.
func (s Sessions) Rename(ctx context.Context, id, name string) error {
	ctx, cancel := s.store.Link.Bound(ctx)
	defer cancel()
	_, err := s.store.Update(ctx, record.ID(id), func(_ *record.Record, e *store.Edit) error {
		e.Key = store.SessionKey(e.User, name)
		return nil
	})
	return err
}

// All returns the live conversations that are tied to a session, but for those with an attribute.
func (s Sessions) All(ctx context.Context, without string) (all []*Tied, _ error) {
	for r, err := range s.store.Records(ctx) {
		if errors.Is(err, record.ErrDamaged) { // it opens for nobody
			continue
		} else if err != nil {
			return nil, err
		}
		if _, has := r.Attribute(without); r.Tie != record.NoTie && !has {
			all = append(all, tied(&r.Head))
		}
	}
	return all, nil
}

// End ends a conversation as idle, unless its session has been renamed since t was read.
func (s Sessions) End(ctx context.Context, t *Tied) (bool, error) {
	ctx, cancel := s.store.Link.Bound(ctx)
	defer cancel()
	h, err := s.store.ReadHead(ctx, record.ID(t.ID))
	if err != nil || h.Key != t.key || h.Ended() != "" {
		return false, err
	}
	return s.store.EndRead(ctx, h, record.Idle, record.Cause{Note: "its session in the old library is gone"})
}

// Each runs work for the items, several at a time.
func Each[T any](ctx context.Context, items []T, work func(context.Context, T) error) error {
	return store.Each(ctx, items, work)
}
