package store

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

// Redis can lose things in two ways that would let someone back in. Eviction can take the index
// by which a revocation finds a conversation, and a failover can undo the revocation itself.

// readMended is how every conversation is read. It first makes good what such a loss has done to it.
func (s *Store) readMended(ctx context.Context, id record.ID, read func(context.Context, record.ID) (*record.Record, error)) (*record.Record, error) {
	began, memory := time.Now(), s.Link.AskMemory(s.KeyOn(id.Shard()))
	d := s.deeds.of(id) // first, as a read rightly lacks what was done while it was under way
	r, err := read(ctx, id)
	if err != nil || r.Ended() != "" || !d.undoneIn(&r.Head) && (r.User == "" || !memory.Memory(ctx).Evicts) {
		return r, err
	}
	if m := memory.Memory(ctx); m.Evicts && m.PerShard > 0 && !s.warnedOfPolicy.Swap(true) {
		s.Logger.WarnContext(ctx, "rollcall: Redis may evict keys, so each read takes a second round trip, and a full Redis logs users out; set maxmemory-policy to noeviction")
	}
	ctx, cancel := context.WithDeadline(ctx, began.Add(s.OpTimeout))
	defer cancel()
	for suspect := int64(-1); err == nil && r.Ended() == ""; r, err = read(ctx, id) {
		if d.undoneIn(&r.Head) {
			err = s.redo(ctx, &r.Head, d)
		} else if r.Version == suspect { // so it was no end or change of tags that took it out of the index
			err = s.endUnlisted(ctx, r.Ref())
		} else if suspect, err = r.Version, s.checkListed(ctx, &r.Head); err == nil {
			return r, nil
		}
		if err != nil && !errors.Is(err, ErrConflict) {
			return nil, err
		}
	}
	return r, err
}

// checkListed gives [ErrConflict] unless the indexes of its user and of its tags have the
// conversation. Asking also keeps those as warm as the conversation is.
func (s *Store) checkListed(ctx context.Context, h *record.Head) error {
	has := func(ctx context.Context, command string, index link.Key, entry string) error {
		answers, _, err := s.readEach(ctx, command, index, []string{entry})
		if errors.Is(err, record.ErrDamaged) || len(answers) == 1 && answers[0] == nil {
			return ErrConflict
		}
		return err
	}
	if h.User == "" {
		return nil
	}
	var tagged chan error
	if labels := h.Labels(); labels != "" { // one will do, as Redis evicts whole keys
		tagged = make(chan error, 1)
		go func() {
			tagged <- has(ctx, "zmscore", s.Keys.Of(h.ID.Shard(), record.TagIndex, ""), labels[:record.LabelLength]+h.Ref().Member())
		}()
	}
	err := has(ctx, "hmget", s.Keys.Of(h.ID.Shard(), record.User, h.User), record.SeatPrefix+string(h.ID))
	if err == nil && tagged != nil {
		return <-tagged
	}
	return err
}

// endUnlisted ends a conversation that a revocation could not find. It may have missed one already.
func (s *Store) endUnlisted(ctx context.Context, ref record.Ref) error {
	ends, err := s.Commit(ctx, s.endCall(ending{user: ref.User, ids: []record.ID{ref.ID}, reason: record.Evicted, cause: record.Cause{Note: "Redis lost its entry in an index"}}))
	if len(ends) > 0 {
		s.Logger.WarnContext(ctx, "rollcall: ended a conversation whose index is gone; Redis may be full, and evicting keys", "conversation", string(ref.ID))
	}
	return err
}

// alertWatches follows a revocation that may have missed conversations, by a user ID, an ID or a
// label. Their watches then read them. If it fails, they do so within a renewal interval.
func (s *Store) alertWatches(ctx context.Context, shard uint8, name string) {
	if key := s.KeyOn(shard); s.Link.Memory(ctx, key).Evicts {
		_ = s.Link.Write(ctx, key, "publish", s.Keys.Expiries, Doubt+name)
	}
}

// Doubt starts a message of alertWatches.
const Doubt = "? "

// redo repeats what a failover has undone. A client whose new token was lost cannot go on, so
// that conversation ends.
func (s *Store) redo(ctx context.Context, h *record.Head, d deed) error {
	s.Logger.WarnContext(ctx, "rollcall: repeating an end or a change of roles that Redis has lost, as in a failover", "conversation", string(h.ID))
	if d.endsAgain(h) {
		if d.ended == "" {
			d.ended, d.cause = record.Evicted, record.Cause{Note: "Redis lost its latest token"}
		}
		_, err := s.endLive(ctx, h, d.ended, d.cause)
		return err
	}
	x, err := s.readSeats(ctx, h.User)
	if err != nil {
		return err
	}
	// A later login may have stored the user's rights, so those only lose.
	stored := record.Grant{Rights: cmp.Or(x.Rights, d.rights)}.Within(record.Grant{Rights: d.rights}).Rights
	return s.commitRights(ctx, h.User, []string{string(stored), "", ""}, []*record.Head{h}, deed{Stamps: record.Stamps{Followed: d.Followed}, rights: d.rights, cause: d.cause})
}
