package httpsession

import (
	"context"
	"errors"

	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/registry"
)

// open opens a conversation by the best of its tokens.
func (m *Manager) open(ctx context.Context, group jar, renew bool) (state, error) {
	s, err := m.read(ctx, group, renew)
	if err != nil {
		return m.absent(ctx, err)
	}
	return s, nil
}

// read is open, with the registry's error.
func (m *Manager) read(ctx context.Context, group jar, renew bool) (s state, err error) {
	tokens := make([]string, len(group))
	for i, c := range group {
		tokens[i], s.fresh = string(c.token), s.fresh || c.fresh
	}
	if s.conversation, err = m.ports.GetBest(s.context(ctx), renew, tokens); err != nil {
		return state{}, err
	}
	for _, c := range group {
		if opened, _ := m.ports.Standing(s.conversation, string(c.token)); opened {
			s.token = c.token
		}
	}
	return s, nil
}

// openToken is open for one token, without the allocation.
func (m *Manager) openToken(ctx context.Context, c carried, renew bool) (s state, err error) {
	if s.token, s.fresh = c.token, c.fresh; renew {
		s.conversation, err = m.conversations.Get(s.context(ctx), c.token)
	} else {
		s.conversation, err = m.conversations.Peek(s.context(ctx), c.token)
	}
	if err != nil {
		return m.absent(ctx, err)
	}
	return s, nil
}

// context returns ctx for a call with s's token. Only the client's own use of a token shows that it has arrived.
func (s state) context(ctx context.Context) context.Context {
	if s.fresh {
		return unchecked(context.WithValue(ctx, port.UnshownKey{}, true))
	}
	return ctx
}

// changing returns ctx for a call that acts on s's token.
func (s state) changing(ctx context.Context) context.Context { return unchecked(s.context(ctx)) }

// absent tells the errors that mean "no conversation" from those that mean "no
// answer", which it returns.
func (m *Manager) absent(ctx context.Context, err error) (state, error) {
	switch {
	case errors.Is(err, registry.ErrNotFound):
		return state{ended: endingOf(err), retired: errors.Is(err, registry.ErrRetired)}, nil
	case errors.Is(err, registry.ErrDamaged):
		m.logger.ErrorContext(ctx, "httpsession: a damaged conversation counts as none", "error", err)
		return state{}, nil
	case errors.Is(err, registry.ErrSealed):
		m.logger.ErrorContext(ctx, "httpsession: a conversation that the key ring does not open counts as none", "error", err)
		return state{sealed: true}, nil
	}
	return state{}, err
}
