package store

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/format"
)

type identityRequest struct {
	selection
	keepFor time.Duration
	fields  format.Fields
}

func (q identityRequest) encode(s *Store) *call {
	c := q.call(s, identityScript, millis(q.keepFor), strconv.Itoa(len(q.fields.User)))
	c.Args = slices.Concat(c.Args, q.fields.User, q.fields.Conversation)
	c.durable = len(q.ids) > 0 // it may take a role away
	return c
}

type identityReply struct{ unfinished []format.ID }

func (r *identityReply) decode(w *format.Words) { r.unfinished = w.IDs() }

// PutIdentity stores who, in the user's live conversations too. If there are
// none, it is kept for the time given. Those with roles of their own only lose
// what who does not have.
func (s *Store) PutIdentity(ctx context.Context, who identity.Identity, keepFor time.Duration) error {
	fields, err := format.IdentityFields(who)
	if err != nil {
		return err
	}
	const bytesPerScript = 4 << 20 // an identity that is large enough to matter is in one piece
	return s.forAll(ctx, selection{user: who.UserID}, min(maxPerScript, bytesPerScript/len(fields.Conversation[1])), func(some selection) error {
		var rep identityReply
		_, err := s.commit(ctx, identityRequest{some, keepFor, fields}, &rep)
		for _, id := range rep.unfinished {
			switch failed := s.finishRoles(ctx, id, who); {
			case failed == nil || errors.Is(failed, format.ErrNotFound) || errors.Is(failed, format.ErrDamaged):
			case errors.Is(failed, format.ErrNewerFormat):
				err = cmp.Or(err, failed)
			default:
				return failed
			}
		}
		return err
	})
}

// finishRoles does for one conversation what identity.lua cannot.
func (s *Store) finishRoles(ctx context.Context, id format.ID, who identity.Identity) error {
	ctx, cancel := s.Link.Bound(ctx)
	defer cancel()
	r, err := s.ReadLive(ctx, id)
	if err == nil && r.HasOwnRoles() {
		r, err = s.Edit(ctx, id, func(r *format.Record, e *Edit) error {
			e.Durable = true
			return e.SetOwnRoles(common(r.Identity(), who))
		})
	}
	if err != nil {
		return err
	}
	return s.EndOutdatedImpersonation(ctx, r)
}

// EndOutdatedImpersonation ends the one that actor started, if actor had other roles
// then. Its next use would do so too, but a watch makes none, and the roles may come back.
func (s *Store) EndOutdatedImpersonation(ctx context.Context, actor *format.Record) error {
	if actor.Impersonation() == "" {
		return nil
	}
	r, err := s.Read(ctx, actor.Impersonation())
	if err == nil && r.Actor().Rights != actor.Rights() {
		_, err = s.EndRecord(ctx, r, format.Revoked)
	}
	if errors.Is(err, format.ErrNotFound) || format.Unreadable(err) {
		return nil
	}
	return err
}

// common returns own, with only the rights that user has too.
func common(own, user identity.Identity) identity.Identity {
	roles, types := map[string]bool{}, map[string][]string{}
	for _, role := range user.Roles {
		roles[role] = true
	}
	for _, m := range user.Memberships {
		types[m.Group] = append(types[m.Group], m.Type)
	}
	kept := identity.Identity{UserID: own.UserID, Roles: slices.DeleteFunc(own.Roles, func(role string) bool { return !roles[role] })}
	for _, m := range own.Memberships {
		if held := types[m.Group]; slices.Contains(held, m.Type) || slices.Contains(held, identity.AnyType) {
			kept.Memberships = append(kept.Memberships, m)
		} else if m.Type == identity.AnyType {
			for _, typ := range held {
				kept.Memberships = append(kept.Memberships, identity.Membership{Type: typ, Group: m.Group})
			}
		}
	}
	return kept
}
