package registry

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// An anchor ties a conversation to one browser. Package httpsession makes it, and checks cookies against it.
// The core only stores it, and keeps the tokens of an anchored conversation from callers who check nothing.

// anchoredError is an [ErrRetired], as its token opens nothing and can still log out.
type anchoredError struct{}

func (anchoredError) Error() string {
	return fmt.Sprintf("%v: the token works only in its browser; see httpsession.Manager.ServiceToken", ErrNotFound)
}

func (anchoredError) Unwrap() error { return ErrRetired }

// anchorOf returns the conversation whose anchor counts for a token, or nil if the token was issued for use elsewhere.
func anchorOf(r *record.Record, actor *record.Head, token record.Hash) *record.Head {
	if r.TermOf(token).Expires != 0 {
		return nil
	}
	return cmp.Or(actor, &r.Head)
}

// checkAnchor reports whether a call with a token may count as use of its conversation.
func checkAnchor(ctx context.Context, r *record.Record, actor *record.Head, token record.Hash) (counts bool, _ error) {
	if !r.Anchored && (actor == nil || !actor.Anchored) {
		return true, nil
	}
	h := anchorOf(r, actor, token)
	if h == nil {
		return true, nil
	}
	browser, checks := ctx.Value(port.BrowserKey{}).(port.Browser)
	if !checks {
		return false, anchoredError{}
	}
	return min(r.UntilRenewal(), h.UntilRenewal()) > 0 || browser.Fits(h.Anchor, h.ReadAt()), nil // only a renewal needs the answer
}

func withAnchor(a port.Anchor) Option { return func(o *options) { o.anchor = a } }

func anchor(c *Conversation) (_ string, now time.Time, counts bool) {
	h := anchorOf(c.record(), c.state.actor, c.state.access.Hash)
	if h == nil {
		return "", now, false
	}
	return h.Anchor, h.ReadAt(), true
}

func swapAnchor(ctx context.Context, c *Conversation, old string, next port.Anchor) (_ string, err error) {
	s := c.state
	defer s.begin("anchor").end(ctx, &err)
	ctx, cancel := s.store.Link.Bound(ctx)
	defer cancel()
	id := s.ID
	if s.actor != nil {
		id = s.actor.ID
	}
	stored, err := s.store.Update(ctx, id, func(r *record.Record, e *store.Edit) error {
		if r.Anchor == old {
			e.Anchor, e.Anchored = next.Text, next.Holds
		}
		return nil
	})
	if err != nil {
		return "", err
	} else if id == s.ID {
		s.amend(func(r *record.Record) *record.Record {
			return r.Amended(func(b *record.Body) { b.Anchor, b.Anchored = stored.Anchor, stored.Anchored })
		})
	}
	return stored.Anchor, nil
}
