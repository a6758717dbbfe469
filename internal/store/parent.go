package store

import (
	"context"
	"errors"

	"github.com/rollcall/rollcall/internal/record"
)

// ReadParent returns why a conversation no longer opens, or "". A child and its parent are in
// different slots, so no script can end both, and every use of the child has to ask. For a child
// that opens, it also returns the parent.
//
// A child counts as [record.Replaced] also in the moment before its parent names it.
func (s *Store) ReadParent(ctx context.Context, h *record.Head) (*record.Head, record.Reason, error) {
	if h.Class != record.Impersonation || h.Ended() != "" {
		return nil, h.Ended(), nil
	} else if h.Parent.ID == "" {
		return nil, record.Revoked, nil
	}
	switch parent, err := Live(s.ReadHead(ctx, h.Parent.ID)); {
	case err != nil && !errors.Is(err, record.ErrNotFound) && !errors.Is(err, record.ErrDamaged):
		return nil, "", err
	case err != nil || parent.RightsDigest() != h.Parent.Rights:
		return nil, record.Revoked, nil
	case parent.Child != h.ID:
		return nil, record.Replaced, nil
	default:
		return parent, "", nil
	}
}

// EndOrphan ends a child that its parent no longer backs, for the reason that [Store.ReadParent] gave. The cause is
// that of what happened to the parent. It returns the error for a use of the child, which is a bare
// [record.ErrNotFound] if that may yet be starting.
func (s *Store) EndOrphan(ctx context.Context, child *record.Head, reason record.Reason) error {
	parent, cause := record.None, record.Cause{Note: "the actor's own conversation is gone"}
	if child.Parent.ID != "" {
		if found, err := s.Read(ctx, child.Parent.ID); err == nil { // if not, the end matters more
			parent, cause = found, found.Orphaning(reason)
		}
	}
	if reason == record.Replaced && (parent.Child == child.ID || !parent.HadChild(child.ID)) {
		return record.ErrNotFound
	}
	if _, err := s.EndRead(ctx, child, reason, cause); err != nil && !record.Unreadable(err) {
		return err
	}
	return &record.EndedError{Reason: reason, Cause: cause}
}

// endOutdatedChild follows a change of a parent's body, and ends its child if that started under
// other rights. The child's next use would do so too, but a watch makes none, and the rights may
// come back.
func (s *Store) endOutdatedChild(ctx context.Context, parent *record.Body) error {
	if parent.Child == "" {
		return nil
	}
	child, err := s.ReadHead(ctx, parent.Child)
	if err == nil && child.Parent.Rights != parent.RightsDigest() {
		err = s.EndOrphan(ctx, child, record.Revoked)
	}
	if errors.Is(err, record.ErrNotFound) || record.Unreadable(err) {
		return nil
	}
	return err
}
