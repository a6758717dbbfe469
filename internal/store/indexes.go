package store

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

// indexPage is how many entries are read from one shard's index at a time.
const indexPage = 128

// A cursor reads the next page of one shard's index. It goes by value, so a restart or a
// failover makes it miss nothing.
type cursor func(context.Context) (refs []record.Ref, more bool, err error)

// filtered returns a cursor for what passes the filters.
func (s *Store) filtered(next cursor, filters ...filter) cursor {
	return func(ctx context.Context) ([]record.Ref, bool, error) {
		refs, more, err := next(ctx)
		for _, f := range filters {
			if err == nil && len(refs) > 0 {
				refs, err = f(ctx, s, refs)
			}
		}
		return refs, more, err
	}
}

// pages reads the shards side by side, and yields what passes the filters.
func (s *Store) pages(ctx context.Context, shards []uint8, open func(shard uint8) cursor, filters ...filter) iter.Seq2[[]record.Ref, error] {
	return func(yield func([]record.Ref, error) bool) {
		var cursors []*cursor
		for _, shard := range shards {
			cursors = append(cursors, new(s.filtered(open(shard), filters...)))
		}
		for len(cursors) > 0 {
			pages, errs := InParallel(ctx, cursors, func(ctx context.Context, next *cursor) ([]record.Ref, error) {
				refs, more, err := (*next)(ctx)
				if !more {
					*next = nil
				}
				return refs, err
			})
			if err := cmp.Or(errs...); !yield(slices.Concat(pages...), err) || err != nil {
				return
			}
			cursors = slices.DeleteFunc(cursors, func(next *cursor) bool { return *next == nil })
		}
	}
}

// labelled yields a label's conversations.
func (s *Store) labelled(ctx context.Context, label record.Label, filters ...filter) iter.Seq2[[]record.Ref, error] {
	return s.pages(ctx, Shards, func(shard uint8) cursor { return s.inTagIndex(shard, label, "") }, filters...)
}

// labelledAfter yields a label's conversations whose IDs follow one, in order, but for those that wait for their logout. An ID starts with its shard.
func (s *Store) labelledAfter(ctx context.Context, label record.Label, after record.ID) iter.Seq2[[]record.Ref, error] {
	type page struct {
		refs []record.Ref
		more bool
		next cursor
	}
	return func(yield func([]record.Ref, error) bool) {
		for shards := range slices.Chunk(Shards[cmp.Or(after, "00").Shard():], width) {
			firsts, errs := InParallel(ctx, shards, func(ctx context.Context, shard uint8) (p page, err error) {
				p.next = s.filtered(s.inTagIndex(shard, label, after), notQueued)
				p.refs, p.more, err = p.next(ctx)
				return p, err
			})
			var refs []record.Ref
			err := cmp.Or(errs...)
			for _, p := range firsts {
				for refs = append(refs, p.refs...); p.more && err == nil; refs, p.more, err = p.next(ctx) {
					if !yield(refs, nil) {
						return
					}
				}
			}
			if !yield(refs, err) || err != nil {
				return
			}
		}
	}
}

func (s *Store) inTagIndex(shard uint8, label record.Label, after record.ID) cursor {
	key := s.Keys.Of(shard, record.TagIndex, "")
	from, to := label.Bounds()
	from += string(after)
	return func(ctx context.Context) (refs []record.Ref, more bool, _ error) {
		cmd, _, err := link.Read(ctx, s.Link, key, func() *redis.StringSliceCmd {
			return redis.NewStringSliceCmd(ctx, "zrange", key.Name, from, to, "bylex", "limit", 0, indexPage)
		})
		if err != nil {
			return nil, false, fromLink(err)
		}
		for _, entry := range cmd.Val() {
			from, refs = "("+entry, appendMember(refs, shard, strings.TrimPrefix(entry, string(label)))
		}
		return refs, len(cmd.Val()) == indexPage, nil
	}
}

// inDueSet goes by score, which only grows while a conversation is live.
func (s *Store) inDueSet(shard uint8) cursor {
	key, from := s.Keys.Of(shard, record.Due, ""), "-inf"
	return func(ctx context.Context) (refs []record.Ref, more bool, _ error) {
		entries, _, err := s.ReadScored(ctx, key, from, "+inf", "limit", 0, indexPage)
		if more = len(entries) == indexPage; more { // the last score may have more members
			var ties []Scored
			last := Score(entries[indexPage-1].Score)
			ties, _, err = s.ReadScored(ctx, key, last, last)
			entries, from = append(entries, ties...), "("+last
		}
		for _, entry := range entries {
			refs = appendMember(refs, shard, entry.Member)
		}
		return refs, more, err
	}
}

func appendMember(refs []record.Ref, shard uint8, member string) []record.Ref {
	if ref, ok := record.ParseMember(shard, member); ok {
		return append(refs, ref)
	}
	return refs
}

// A filter keeps some of one shard's conversations.
type filter func(context.Context, *Store, []record.Ref) ([]record.Ref, error)

// asking asks one of the shard's indexes about them all, with one command. A conversation that
// is not in there has a nil answer.
func asking(command string, index record.Kind, label record.Label, keep func(answer any, now int64) bool) filter {
	return func(ctx context.Context, s *Store, refs []record.Ref) (kept []record.Ref, _ error) {
		var entries []string
		for _, ref := range refs {
			entries = append(entries, string(label)+ref.Member())
		}
		answers, now, err := s.readEach(ctx, command, s.Keys.Of(refs[0].ID.Shard(), index, ""), entries)
		for i, answer := range answers {
			if keep(answer, now) {
				kept = append(kept, refs[i])
			}
		}
		return kept, err
	}
}

func absent(answer any, _ int64) bool { return answer == nil }

var notQueued = asking("hmget", record.Queue, "", absent)
