package store

import (
	"context"
	"errors"
	"iter"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/record"
)

const pageSize = 500

// scan yields, page by page and each once, the names of all keys of a kind.
func scan[T any](ctx context.Context, s *Store, kind record.Kind, parse func(string) (T, bool)) iter.Seq2[[]T, error] {
	return func(yield func([]T, error) bool) {
		pattern, offset := s.Keys.Pattern(kind)
		seen := map[string]bool{} // SCAN may repeat itself
		for keys, err := range s.Link.Scan(ctx, pattern, pageSize) {
			var names []T
			for _, key := range keys {
				if name, ok := parse(key[min(offset, len(key)):]); ok && !seen[key] {
					seen[key], names = true, append(names, name)
				}
			}
			if !yield(names, err) {
				return
			}
		}
	}
}

// walk runs f on each item of each page. It passes over what is not found, goes
// on after a record that cannot be read, and stops after any other error.
func walk[In, Out any](ctx context.Context, pages iter.Seq2[[]In, error], f func(context.Context, In) (Out, error)) iter.Seq2[Out, error] {
	return func(yield func(Out, error) bool) {
		for page, failed := range pages {
			for ; len(page) > 0 && failed == nil; page = page[min(len(page), width):] { // so few are in memory at once
				outputs, errs := InParallel(ctx, page[:min(len(page), width)], f)
				for i, err := range errs {
					if err != nil && !record.Unreadable(err) && !errors.Is(err, record.ErrNotFound) {
						failed = err
					} else if !errors.Is(err, record.ErrNotFound) && !yield(outputs[i], err) {
						return
					}
				}
			}
			if failed != nil {
				yield(*new(Out), failed)
				return
			}
		}
	}
}

// Records yields every live conversation.
func (s *Store) Records(ctx context.Context) iter.Seq2[*record.Record, error] {
	return walk(ctx, scan(ctx, s, record.Conversation, record.ParseID), s.readOneOfMany)
}

// Identities yields every identity.
func (s *Store) Identities(ctx context.Context) iter.Seq2[identity.Identity, error] {
	return walk(ctx, scan(ctx, s, record.User, func(user string) (string, bool) { return user, true }), s.Identity)
}

// EndAll revokes every conversation, and tells progress the count so far.
// Records that cannot be read are reported once the rest have ended.
//
// SCAN can miss a key that moves between masters, so users' conversations are
// taken from the due sets; the SCAN that follows finds the anonymous ones.
func (s *Store) EndAll(ctx context.Context, progress func(ended int)) (int, error) {
	if err := s.recordEverywhere(ctx, revokedEveryone); err != nil {
		return 0, err
	}
	scanned := walk(ctx, scan(ctx, s, record.Conversation, record.ParseID), func(ctx context.Context, id record.ID) ([]record.End, error) {
		h, err := Live(s.ReadHead(ctx, id))
		if errors.Is(err, record.ErrDamaged) { // it opens for nobody
			return nil, nil
		} else if err != nil {
			return nil, err
		}
		return s.endLive(ctx, h, record.Revoked)
	})
	total, err := countEnds(progress, walk(ctx, s.scanDue(ctx), s.revoke), scanned)
	return total, s.finishRecalls(ctx, err, Shards, everyone)
}

func (s *Store) revoke(ctx context.Context, ref record.Ref) ([]record.End, error) {
	return s.Commit(ctx, s.endCallOn(ref.ID.Shard(), ending{user: ref.User, ids: []record.ID{ref.ID}, reason: record.Revoked}))
}

func countEnds(progress func(ended int), walks ...iter.Seq2[[]record.End, error]) (total int, unreadable error) {
	for _, walked := range walks {
		for ends, err := range walked {
			if total += len(ends); record.Unreadable(err) {
				unreadable = err
			} else if err != nil {
				return total, err
			}
			progress(total)
		}
	}
	return total, unreadable
}

// scanDue yields, page by page, the members of all due sets.
func (s *Store) scanDue(ctx context.Context) iter.Seq2[[]record.Ref, error] {
	return func(yield func([]record.Ref, error) bool) {
		for _, shard := range Shards {
			for refs, err := range s.pagesOfDue(ctx, shard) {
				if !yield(refs, err) {
					return
				}
			}
			// An earlier call's ends may not have been confirmed.
			if !yield(nil, s.confirmShard(ctx, shard)) {
				return
			}
		}
	}
}

// pagesOfDue goes by score, which only grows while a conversation is live and, unlike
// a cursor, outlasts a restart.
func (s *Store) pagesOfDue(ctx context.Context, shard uint8) iter.Seq2[[]record.Ref, error] {
	return func(yield func([]record.Ref, error) bool) {
		due := s.Keys.Of(shard, record.Due, "")
		for from, more := "-inf", true; more; {
			entries, _, err := s.ReadScored(ctx, due, from, "+inf", "limit", 0, pageSize)
			if more = err == nil && len(entries) == pageSize; more { // the last score may have more members
				var ties []Scored
				last := Score(entries[pageSize-1].Score)
				ties, _, err = s.ReadScored(ctx, due, last, last)
				entries, from = append(entries, ties...), "("+last
			}
			var refs []record.Ref
			for _, entry := range entries {
				if ref, ok := record.ParseMember(shard, entry.Member); ok {
					refs = append(refs, ref)
				}
			}
			if !yield(refs, err) {
				return
			}
		}
	}
}
