package store

import (
	"cmp"
	"context"
	"slices"
	"strconv"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/link"
)

// filter asks one of a shard's indexes about many conversations, with one command.
type filter struct {
	command string
	index   format.Kind
	entry   func(format.Ref) string
	keep    func(answer any, now int64) bool // nil if there is no such entry
}

func absent(answer any, _ int64) bool { return answer == nil }

var (
	notQueued = filter{"hmget", format.Queue, format.Ref.Member, absent}
	notDue    = filter{"zmscore", format.Due, format.Ref.Member, func(answer any, now int64) bool {
		score, _ := answer.(float64)
		if text, ok := answer.(string); ok { // RESP2
			score, _ = strconv.ParseFloat(text, 64)
		}
		return score > float64(now)
	}}
)

func notOfClass(c format.Class) filter {
	return filter{"zmscore", format.TagIndex, c.Label().Entry, absent}
}

// liveOnly tells the live without reading them. One that is not due is live or has a
// listener's lease; then it is queued, or by the last look it has been removed.
var liveOnly = []filter{notDue, notQueued, notDue, notOfClass(format.Pending)}

// sift applies filters, in order, to conversations of one shard.
func (s *Store) sift(ctx context.Context, refs []format.Ref, filters ...filter) ([]format.Ref, error) {
	for _, f := range filters {
		if len(refs) == 0 {
			break
		}
		key := s.Keys.Of(refs[0].ID.Shard(), f.index, "")
		args := []any{f.command, key.Name}
		for _, ref := range refs {
			args = append(args, f.entry(ref))
		}
		cmd, now, err := link.Read(ctx, s.Link, key, func() *redis.SliceCmd { return redis.NewSliceCmd(ctx, args...) })
		if err != nil {
			return nil, fromLink(err)
		}
		var kept []format.Ref
		for i, answer := range cmd.Val() {
			if i < len(refs) && f.keep(answer, now) {
				kept = append(kept, refs[i])
			}
		}
		refs = kept
	}
	return refs, nil
}

// CountTagged counts the live conversations that have a tag, but for pending logins.
func (s *Store) CountTagged(ctx context.Context, tag string) (n int, _ error) {
	open := func(ctx context.Context, refs []format.Ref) ([]format.Ref, error) {
		refs, err := s.sift(ctx, refs, liveOnly...)
		if err != nil {
			return nil, err
		}
		return s.withoutOrphans(ctx, refs)
	}
	for refs, err := range s.labelled(ctx, format.TagLabel(tag), open) {
		if err != nil {
			return 0, err
		}
		n += len(refs)
	}
	return n, nil
}

// CountUsers counts those who have a live conversation of no exempt class.
func (s *Store) CountUsers(ctx context.Context) (total int, _ error) {
	shards, filters := make([]uint8, format.Shards), append(slices.Clip(liveOnly), notOfClass(format.Impersonation))
	for shard := range shards {
		shards[shard] = uint8(shard)
	}
	for some := range slices.Chunk(shards, 16) { // each keeps its users' IDs meanwhile
		counts, errs := inParallel(ctx, some, func(ctx context.Context, shard uint8) (int, error) {
			users := map[string]bool{}
			for refs, err := range s.pagesOfDue(ctx, shard) {
				if err == nil {
					refs, err = s.sift(ctx, refs, filters...)
				}
				if err != nil {
					return 0, err
				}
				for _, ref := range refs {
					users[ref.User] = true
				}
			}
			return len(users), nil
		})
		if err := cmp.Or(errs...); err != nil {
			return 0, err
		}
		for _, n := range counts {
			total += n
		}
	}
	return total, nil
}

// CountUnadmitted counts what [Store.Stats] takes for live and the registry would not open:
// pending logins, and impersonations that their actors no longer back.
func (s *Store) CountUnadmitted(ctx context.Context) (pending, orphaned int64, err error) {
	if pending, err = s.countUnadmitted(ctx, format.Pending); err == nil {
		orphaned, err = s.countUnadmitted(ctx, format.Impersonation)
	}
	return pending, orphaned, err
}

func (s *Store) countUnadmitted(ctx context.Context, class format.Class) (n int64, _ error) {
	for unadmitted, err := range walk(ctx, s.labelled(ctx, class.Label(), s.unqueued), func(ctx context.Context, ref format.Ref) (bool, error) {
		r, err := s.readOneOfMany(ctx, ref.ID)
		if err != nil {
			return false, err
		}
		_, ended, err := s.ReadActor(ctx, r)
		return class == format.Pending || ended != "", err
	}) {
		if err != nil && !format.Unreadable(err) {
			return 0, err
		}
		if unadmitted || err != nil && class == format.Pending {
			n++
		}
	}
	return n, nil
}
