package store

import (
	"cmp"
	"context"
	"slices"
	"strconv"

	"github.com/rollcall/rollcall/internal/record"
)

// filter asks one of a shard's indexes about many conversations, with one command.
type filter struct {
	command string
	index   record.Kind
	entry   func(record.Ref) string
	keep    func(answer any, now int64) bool // nil if there is no such entry
}

func absent(answer any, _ int64) bool { return answer == nil }

var (
	notQueued = filter{"hmget", record.Queue, record.Ref.Member, absent}
	notDue    = filter{"zmscore", record.Due, record.Ref.Member, func(answer any, now int64) bool {
		score, _ := answer.(float64)
		if text, ok := answer.(string); ok { // RESP2
			score, _ = strconv.ParseFloat(text, 64)
		}
		return score > float64(now)
	}}
)

func notOfClass(c record.Class) filter {
	return filter{"zmscore", record.TagIndex, c.Label().Entry, absent}
}

// liveOnly tells the live without reading them. One that is not due is live or has a
// listener's lease; then it is queued, or by the last look it has been removed.
var liveOnly = []filter{notDue, notQueued, notDue, notOfClass(record.Pending)}

// sift applies filters, in order, to conversations of one shard.
func (s *Store) sift(ctx context.Context, refs []record.Ref, filters ...filter) ([]record.Ref, error) {
	for _, f := range filters {
		if len(refs) == 0 {
			break
		}
		entries := make([]string, len(refs))
		for i, ref := range refs {
			entries[i] = f.entry(ref)
		}
		answers, now, err := s.readEach(ctx, f.command, s.Keys.Of(refs[0].ID.Shard(), f.index, ""), entries)
		if err != nil {
			return nil, err
		}
		var kept []record.Ref
		for i, answer := range answers {
			if f.keep(answer, now) {
				kept = append(kept, refs[i])
			}
		}
		refs = kept
	}
	return refs, nil
}

// CountTagged counts the live conversations that have a tag, but for pending logins.
func (s *Store) CountTagged(ctx context.Context, tag string) (n int, _ error) {
	open := func(ctx context.Context, refs []record.Ref) ([]record.Ref, error) {
		refs, err := s.sift(ctx, refs, liveOnly...)
		if err != nil {
			return nil, err
		}
		return s.withoutOrphans(ctx, refs)
	}
	for refs, err := range s.labelled(ctx, record.TagLabel(tag), open) {
		if err != nil {
			return 0, err
		}
		n += len(refs)
	}
	return n, nil
}

// CountUsers counts those who have a live conversation of no exempt class.
func (s *Store) CountUsers(ctx context.Context) (total int, _ error) {
	filters := append(slices.Clip(liveOnly), notOfClass(record.Impersonation))
	for some := range slices.Chunk(Shards, 16) { // each keeps its users' IDs meanwhile
		counts, errs := InParallel(ctx, some, func(ctx context.Context, shard uint8) (int, error) {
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

// CountUnadmitted counts what the queue's counts take for live and the registry would not open:
// pending logins, and impersonations that their actors no longer back.
func (s *Store) CountUnadmitted(ctx context.Context) (pending, orphaned int64, err error) {
	if pending, err = s.countUnadmitted(ctx, record.Pending); err == nil {
		orphaned, err = s.countUnadmitted(ctx, record.Impersonation)
	}
	return pending, orphaned, err
}

func (s *Store) countUnadmitted(ctx context.Context, class record.Class) (n int64, _ error) {
	for unadmitted, err := range walk(ctx, s.labelled(ctx, class.Label(), s.unqueued), func(ctx context.Context, ref record.Ref) (bool, error) {
		orphan, err := s.isOrphan(ctx, ref.ID)
		return err == nil && (class == record.Pending || orphan), err
	}) {
		if err != nil && !record.Unreadable(err) {
			return 0, err
		}
		if unadmitted || err != nil && class == record.Pending {
			n++
		}
	}
	return n, nil
}
