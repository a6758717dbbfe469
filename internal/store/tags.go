package store

import (
	"cmp"
	"context"
	"iter"
	"slices"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/link"
)

// indexPage is how many entries are read from one shard's tag index at a time.
const indexPage = 128

// place is where a walk of a shard's tag index goes on.
type place struct {
	shard uint8
	from  string // empty at the end
}

// labelled yields, page by page, what keep returns of a label's conversations in one
// shard. It reads all shards side by side, and goes by name, so a restart or
// a failover makes it miss nothing.
func (s *Store) labelled(ctx context.Context, label format.Label, keep func(context.Context, []format.Ref) ([]format.Ref, error)) iter.Seq2[[]format.Ref, error] {
	return func(yield func([]format.Ref, error) bool) {
		first, last := label.Bounds()
		places := make([]*place, format.Shards)
		for shard := range places {
			places[shard] = &place{uint8(shard), first}
		}
		for len(places) > 0 {
			pages, errs := inParallel(ctx, places, func(ctx context.Context, p *place) ([]format.Ref, error) {
				refs, err := s.readIndex(ctx, label, p, last)
				if err != nil {
					return nil, err
				}
				return keep(ctx, refs)
			})
			if err := cmp.Or(errs...); !yield(slices.Concat(pages...), err) || err != nil {
				return
			}
			places = slices.DeleteFunc(places, func(p *place) bool { return p.from == "" })
		}
	}
}

// readIndex reads one page, and moves p past it.
func (s *Store) readIndex(ctx context.Context, label format.Label, p *place, last string) (refs []format.Ref, _ error) {
	key, from := s.Keys.Of(p.shard, format.TagIndex, ""), p.from
	cmd, _, err := link.Read(ctx, s.Link, key, func() *redis.StringSliceCmd {
		return redis.NewStringSliceCmd(ctx, "zrange", key.Name, from, last, "bylex", "limit", 0, indexPage)
	})
	if err != nil {
		return nil, fromLink(err)
	}
	if p.from = ""; len(cmd.Val()) == indexPage {
		p.from = "(" + cmd.Val()[indexPage-1]
	}
	for _, entry := range cmd.Val() {
		if ref, ok := label.ParseEntry(p.shard, entry); ok {
			refs = append(refs, ref)
		}
	}
	return refs, nil
}

func (s *Store) unqueued(ctx context.Context, refs []format.Ref) ([]format.Ref, error) {
	return s.sift(ctx, refs, notQueued)
}

// Tagged yields the live conversations that have a tag.
func (s *Store) Tagged(ctx context.Context, tag string) iter.Seq2[*format.Record, error] {
	return walk(ctx, s.labelled(ctx, format.TagLabel(tag), s.unqueued), func(ctx context.Context, ref format.Ref) (*format.Record, error) {
		r, err := s.readOneOfMany(ctx, ref.ID)
		if err == nil && !slices.Contains(r.Tags(), tag) {
			return nil, format.ErrNotFound
		}
		return r, err
	})
}

// EndTagged revokes the conversations that have a tag, and counts them.
func (s *Store) EndTagged(ctx context.Context, tag string) (int, error) {
	if err := s.recordRevocationEverywhere(ctx, revocationsRequest{kind: "label", name: string(format.TagLabel(tag))}); err != nil {
		return 0, err
	}
	total, err := countEnds(func(int) {}, walk(ctx, s.labelled(ctx, format.TagLabel(tag), s.unqueued), s.revoke))
	if s.Replicas > 0 && wentAhead(err) { // an earlier call's ends may not have been confirmed
		for shard := range format.Shards {
			if err := s.confirmShard(ctx, uint8(shard)); err != nil {
				return total, err
			}
		}
	}
	return total, s.finishAllRecalls(ctx, err)
}
