package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/legacy"
	"github.com/rollcall/rollcall/internal/record"
)

// readIndex returns the seats even beside an [record.ErrDamaged].
func (s *Store) readIndex(ctx context.Context, user string) (record.Index, error) {
	fields, now, err := s.ReadHash(ctx, s.Keys.Of(record.ShardOf(user), record.User, user))
	if err != nil {
		return record.Index{}, err
	} else if legacy.IsOld(fields) {
		fields = legacy.Index(fields)
	}
	return record.DecodeIndex(fields, now)
}

// readSeats lets no damage hide them.
func (s *Store) readSeats(ctx context.Context, user string) (record.Index, error) {
	x, err := s.readIndex(ctx, user)
	if errors.Is(err, record.ErrDamaged) {
		return x, nil
	}
	return x, err
}

// Identity returns a user's identity, without a Subject.
func (s *Store) Identity(ctx context.Context, user string) (identity.Identity, error) {
	for gone := record.ID(""); ; {
		x, err := s.readIndex(ctx, user)
		switch {
		case record.Unreadable(err):
			return identity.Identity{}, fmt.Errorf("%w (identity %q)", err, user)
		case err == nil && x.Rights != "" && (x.Kept || x.Login != ""):
			return x.Rights.Of(user), nil
		case err != nil || x.Login == "" || x.Login == gone:
			return identity.Identity{}, cmp.Or(err, record.ErrNotFound)
		}
		h, err := Live(s.ReadHead(ctx, x.Login))
		if err == nil {
			return cmp.Or(h.LoginRights, h.Grant.Rights).Of(user), nil
		} else if gone = x.Login; !errors.Is(err, record.ErrNotFound) {
			return identity.Identity{}, err
		}
	}
}

// List returns a user's live conversations, oldest first. One that is damaged
// opens for nobody, so it is logged and left out; one of a newer format is
// live elsewhere, so it is an error beside the others.
func (s *Store) List(ctx context.Context, user string) (_ []*record.Record, newer error) {
	seats, err := s.readSeats(ctx, user)
	if err != nil {
		return nil, err
	}
	records, errs := InParallel(ctx, seats.Live, s.readLiveOfMany)
	for _, err := range errs {
		switch {
		case errors.Is(err, record.ErrDamaged):
			s.Logger.WarnContext(ctx, "rollcall: left a damaged conversation out of a list", "error", err)
		case errors.Is(err, record.ErrNewerFormat):
			newer = err
		case err != nil && !errors.Is(err, record.ErrNotFound):
			return nil, err
		}
	}
	records = slices.DeleteFunc(records, func(r *record.Record) bool { return r == nil })
	slices.SortStableFunc(records, func(a, b *record.Record) int { return a.Created().Compare(b.Created()) })
	return records, newer
}

// batch is some of a user's live conversations.
type batch struct {
	ids []record.ID
	// sequence is empty unless they are all. The change must then give [ErrConflict] if
	// the user's index has moved on.
	sequence string
	loggedIn bool
}

// forAll commits a change to all of a user's live conversations but those spared. That is one
// step if they are at most size and hold still. If not, it goes in batches, so that a stream of
// logins cannot hold off a revocation. A second pass then finds any login that was made from a
// conversation which the first had yet to reach.
func (s *Store) forAll(ctx context.Context, user string, spared []record.ID, size int, commit func(batch) error) (unreadable error) {
	const atomicTries, perBatch = 8, 32
	done := map[record.ID]bool{}
	for _, id := range spared {
		done[id] = true
	}
	for try, passes := 0, 0; passes < 2; try++ {
		x, err := s.readSeats(ctx, user)
		if err != nil {
			return err
		}
		ids := slices.DeleteFunc(x.Live, func(id record.ID) bool { return done[id] })
		if len(ids) == 0 && try >= atomicTries { // the script still has the user's index to see to
			return cmp.Or(commit(batch{loggedIn: x.Login != ""}), unreadable)
		} else if len(ids) <= size && try < atomicTries {
			if err := commit(batch{ids, Number(x.Sequence), x.Login != ""}); !errors.Is(err, ErrConflict) {
				return cmp.Or(err, unreadable)
			}
			continue
		}
		for some := range slices.Chunk(ids, min(size, perBatch)) {
			if err := commit(batch{ids: some, loggedIn: x.Login != ""}); record.Unreadable(err) {
				unreadable = err
			} else if err != nil {
				return err
			}
			for _, id := range some {
				done[id] = true
			}
		}
		passes++
	}
	return unreadable
}

// bytesPerScript is how much of new bodies one script stores, give or take one.
const bytesPerScript = record.MaxIdentity

// PutIdentity stores who's rights, and passes them on to the user's live conversations. If the
// user is not logged in, they are kept for the time given.
func (s *Store) PutIdentity(ctx context.Context, who identity.Identity, keepFor time.Duration, cause record.Cause) error {
	rights, err := record.PackRights(who)
	if err != nil {
		return err
	}
	err = s.forAll(ctx, who.UserID, nil, min(maxPerScript, bytesPerScript/len(rights)), func(b batch) error {
		for { // each conflict is another call's success
			if err := s.putRights(ctx, who.UserID, rights, keepFor, cause, b); b.sequence != "" || !errors.Is(err, ErrConflict) {
				return err
			}
		}
	})
	return s.finishRecalls(ctx, err, []uint8{record.ShardOf(who.UserID)}, func(r record.Ref) bool { return r.User == who.UserID })
}

// putRights is [Store.Update] for a batch of conversations at once.
func (s *Store) putRights(ctx context.Context, user string, rights record.Rights, keepFor time.Duration, cause record.Cause, b batch) (newer error) {
	keep := Millis(keepFor)
	if b.loggedIn {
		keep = ""
	}
	heads, errs := InParallel(ctx, b.ids, func(ctx context.Context, id record.ID) (*record.Head, error) { return Live(s.ReadHead(ctx, id)) })
	var at int64
	for i, err := range errs {
		switch {
		case err == nil:
			at = max(at, heads[i].NextStamp(heads[i].Stamps.Followed))
		case errors.Is(err, record.ErrNewerFormat):
			newer = err
		case !errors.Is(err, record.ErrNotFound) && !errors.Is(err, record.ErrDamaged):
			return err
		}
	}
	heads = slices.DeleteFunc(heads, func(h *record.Head) bool { return h == nil || h.ID.Shard() != record.ShardOf(user) })
	change := deed{Stamps: record.Stamps{Followed: at}, rights: rights, cause: cause}
	return cmp.Or(s.commitRights(ctx, user, []string{string(rights), b.sequence, keep}, heads, change), newer)
}

// commitRights runs identity.lua, whose arguments start with forIndex. The conversations get the deed's rights.
func (s *Store) commitRights(ctx context.Context, user string, forIndex []string, heads []*record.Head, d deed) error {
	c := s.Call(identityScript, record.ShardOf(user)).Key(record.User, user).forUser(user).Arg(forIndex...)
	c.durable, c.deeds = len(heads) > 0, map[record.ID]deed{} // it may take a role away
	var changed []*record.Body
	for bytes := 0; len(heads) > 0 && bytes < bytesPerScript; heads = heads[1:] {
		h, next := heads[0], heads[0].Clone()
		next.FollowUser(d.rights)
		next.Stamps.Followed, next.Trail = d.Followed, h.Trail.With(record.RolesEvent(h.Grant.Rights, next.Grant.Rights, d.cause), h.ReadAt())
		body, _ := next.Pack() // it was within the limits, and PackRights has checked the rest
		c.Conversations(h.ID).Arg(Number(h.Version), body)
		c.deeds[h.ID], changed = d, append(changed, next)
		bytes += len(body)
	}
	_, err := s.Commit(ctx, c)
	for i := 0; i < len(changed) && err == nil; i++ {
		err = s.endOutdatedChild(ctx, changed[i])
	}
	if err == nil && len(heads) > 0 {
		return s.commitRights(ctx, user, forIndex, heads, d)
	}
	return err
}
