package store

import (
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/record"
)

// scan yields, page by page and each once, the names of all keys of a kind.
func scan[T any](ctx context.Context, s *Store, kind record.Kind, parse func(string) (T, bool)) iter.Seq2[[]T, error] {
	return func(yield func([]T, error) bool) {
		pattern, offset := s.Keys.Pattern(kind)
		seen := map[string]bool{} // SCAN may repeat itself
		for keys, err := range s.Link.Scan(ctx, pattern, 500) {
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
	return walk(ctx, scan(ctx, s, record.Conversation, record.ParseID), s.readLiveOfMany)
}

// Identities yields every identity.
func (s *Store) Identities(ctx context.Context) iter.Seq2[identity.Identity, error] {
	return walk(ctx, scan(ctx, s, record.User, func(user string) (string, bool) { return user, true }), s.Identity)
}

// Tagged yields the live conversations that have a tag, in the order of their IDs. after may be empty.
func (s *Store) Tagged(ctx context.Context, tag string, after record.ID) iter.Seq2[*record.Record, error] {
	return walk(ctx, s.labelledAfter(ctx, record.TagLabel(tag), after), func(ctx context.Context, ref record.Ref) (*record.Record, error) {
		r, err := s.readLiveOfMany(ctx, ref.ID)
		if err == nil && (ref.ID == after || !slices.Contains(r.Grant.Tags.List(), tag)) {
			return nil, record.ErrNotFound
		}
		return r, err
	})
}

// EndTagged revokes the conversations that have a tag, and counts them.
func (s *Store) EndTagged(ctx context.Context, tag string, cause record.Cause) (int, error) {
	label := record.TagLabel(tag)
	n, err := s.endWalking(ctx, revokedLabel+string(label), func(int) {}, walk(ctx, s.labelled(ctx, label, notQueued), s.revoker(cause)))
	if err == nil {
		s.alertWatches(ctx, 0, string(label))
	}
	return n, err
}

// EndAll revokes every conversation, and tells progress the count so far.
//
// SCAN can miss a key that moves between masters, so users' conversations are
// taken from the due sets; the SCAN that follows finds the anonymous ones.
func (s *Store) EndAll(ctx context.Context, cause record.Cause, progress func(ended int)) (int, error) {
	_, began, err := s.ReadHash(ctx, s.Keys.Of(0, record.Receipt, "")) // for the time
	if err != nil {
		return 0, err
	}
	scanned := walk(ctx, scan(ctx, s, record.Conversation, record.ParseID), func(ctx context.Context, id record.ID) ([]record.End, error) {
		switch h, err := Live(s.ReadHead(ctx, id)); {
		case errors.Is(err, record.ErrDamaged): // it opens for nobody
			return nil, nil
		case err != nil:
			return nil, err
		case h.User == "" && h.Key != "" && h.Created().UnixMilli() > began: // a listener may be keeping these very ends on record
			return nil, nil
		default:
			return s.endLive(ctx, h, record.Revoked, cause)
		}
	})
	return s.endWalking(ctx, revokedEveryone, progress, walk(ctx, s.pages(ctx, Shards, s.inDueSet), s.revoker(cause)), scanned)
}

func (s *Store) revoker(cause record.Cause) func(context.Context, record.Ref) ([]record.End, error) {
	return func(ctx context.Context, ref record.Ref) ([]record.End, error) {
		return s.Commit(ctx, s.endCall(ending{user: ref.User, ids: []record.ID{ref.ID}, reason: record.Revoked, cause: cause}))
	}
}

// endWalking records a revocation, and runs the walks that carry it out. Records that cannot be
// read are reported once the rest have ended.
func (s *Store) endWalking(ctx context.Context, revoked string, progress func(int), walks ...iter.Seq2[[]record.End, error]) (total int, unreadable error) {
	if err := s.recordEverywhere(ctx, revoked); err != nil {
		return 0, err
	}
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
	for _, shard := range Shards { // an earlier call's ends may not have been confirmed
		if err := s.confirmShard(ctx, shard); err != nil {
			return total, err
		}
	}
	return total, s.finishRecalls(ctx, unreadable, Shards, func(record.Ref) bool { return true })
}
