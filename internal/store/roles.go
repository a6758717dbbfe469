package store

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/record"
)

// PutIdentity stores who's rights, and passes them on to the user's live conversations. If the
// user is not logged in, they are kept for the time given.
func (s *Store) PutIdentity(ctx context.Context, who identity.Identity, keepFor time.Duration) error {
	rights, err := record.PackRights(who)
	if err != nil {
		return err
	}
	const bytesPerScript = 4 << 20
	err = s.forAll(ctx, who.UserID, nil, min(maxPerScript, bytesPerScript/len(rights)), func(b batch) error {
		for { // each conflict is another call's success
			if err := s.putRights(ctx, who.UserID, rights, keepFor, b); b.sequence != "" || !errors.Is(err, ErrConflict) {
				return err
			}
		}
	})
	return s.finishRecalls(ctx, err, []uint8{record.ShardOf(who.UserID)}, func(r record.Ref) bool { return r.User == who.UserID })
}

// putRights is [Store.Update] for a batch of conversations at once.
func (s *Store) putRights(ctx context.Context, user string, rights record.Rights, keepFor time.Duration, b batch) (newer error) {
	keep := Millis(keepFor)
	if b.loggedIn {
		keep = ""
	}
	c := s.Call(identityScript, record.ShardOf(user)).Key(record.User, user).forUser(user).Arg(string(rights), b.sequence, keep)
	heads, errs := InParallel(ctx, b.ids, func(ctx context.Context, id record.ID) (*record.Head, error) { return Live(s.ReadHead(ctx, id)) })
	var changed []*record.Body
	for i, h := range heads {
		switch err := errs[i]; {
		case errors.Is(err, record.ErrNewerFormat):
			newer = err
		case err == nil && h.ID.Shard() == c.Shard:
			next := h.Clone()
			next.FollowUser(rights)
			body, _ := next.Pack() // it was within the limits, and PackRights has checked the rest
			c.Conversations(h.ID).Arg(Number(h.Version), body)
			c.durable, changed = true, append(changed, next) // it may take a role away
		case err != nil && !errors.Is(err, record.ErrNotFound) && !errors.Is(err, record.ErrDamaged):
			return err
		}
	}
	if _, err := s.Commit(ctx, c); err != nil {
		return err
	}
	for _, body := range changed {
		newer = cmp.Or(s.endOutdatedChild(ctx, body), newer)
	}
	return newer
}
