package store

import (
	"cmp"
	"context"
	"iter"
	"slices"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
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
func (s *Store) labelled(ctx context.Context, label record.Label, keep func(context.Context, []record.Ref) ([]record.Ref, error)) iter.Seq2[[]record.Ref, error] {
	return func(yield func([]record.Ref, error) bool) {
		first, last := label.Bounds()
		places := make([]*place, record.Shards)
		for shard := range places {
			places[shard] = &place{uint8(shard), first}
		}
		for len(places) > 0 {
			pages, errs := InParallel(ctx, places, func(ctx context.Context, p *place) ([]record.Ref, error) {
				refs, err := s.readLabelled(ctx, label, p, last)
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

// readLabelled reads one page, and moves p past it.
func (s *Store) readLabelled(ctx context.Context, label record.Label, p *place, last string) (refs []record.Ref, _ error) {
	key, from := s.Keys.Of(p.shard, record.TagIndex, ""), p.from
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

func (s *Store) unqueued(ctx context.Context, refs []record.Ref) ([]record.Ref, error) {
	return s.sift(ctx, refs, notQueued)
}

// Tagged yields the live conversations that have a tag.
func (s *Store) Tagged(ctx context.Context, tag string) iter.Seq2[*record.Record, error] {
	return walk(ctx, s.labelled(ctx, record.TagLabel(tag), s.unqueued), func(ctx context.Context, ref record.Ref) (*record.Record, error) {
		r, err := s.readOneOfMany(ctx, ref.ID)
		if err == nil && !slices.Contains(r.Grant.Tags.List(), tag) {
			return nil, record.ErrNotFound
		}
		return r, err
	})
}

// EndTagged revokes the conversations that have a tag, and counts them.
func (s *Store) EndTagged(ctx context.Context, tag string) (int, error) {
	if err := s.recordEverywhere(ctx, revokedLabel+string(record.TagLabel(tag))); err != nil {
		return 0, err
	}
	total, err := countEnds(func(int) {}, walk(ctx, s.labelled(ctx, record.TagLabel(tag), s.unqueued), s.revoke))
	if s.Replicas > 0 && wentAhead(err) { // an earlier call's ends may not have been confirmed
		for _, shard := range Shards {
			if err := s.confirmShard(ctx, shard); err != nil {
				return total, err
			}
		}
	}
	return total, s.finishRecalls(ctx, err, Shards, everyone)
}
