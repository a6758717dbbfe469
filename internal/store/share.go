package store

import (
	"context"

	"github.com/rollcall/rollcall/internal/format"
)

type shareRequest struct {
	shard  uint8
	due    []format.Ref
	groups []format.Group
}

func (q shareRequest) encode(s *Store) *call {
	c := s.shardCall(shareScript, q.shard, s.expiriesOn)
	s.addKey(c, format.Alarm, "")
	s.addKey(c, format.TagIndex, "")
	s.addMembers(c, q.due)
	for _, g := range q.groups {
		due, queue := s.keysOf(Queue{q.shard, g})
		c.Keys = append(c.Keys, due.Name, queue.Name)
	}
	return c
}

type shareReply struct{ postponed int64 }

func (r *shareReply) decode(w *format.Words) { r.postponed = w.Number() }

// Share gives each of the groups, of which there must be one at least, those of a
// shard's members that are still due. There must be from one to [MaxClaims]. It gives
// [format.ErrNewerFormat] if it left some for a later release.
func (s *Store) Share(ctx context.Context, due []format.Ref, groups []format.Group) error {
	var rep shareReply
	_, err := s.commit(ctx, shareRequest{due[0].ID.Shard(), due, groups}, &rep)
	if err == nil && rep.postponed > 0 {
		return format.ErrNewerFormat
	}
	return err
}
