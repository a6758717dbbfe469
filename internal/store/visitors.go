package store

import (
	"context"
	"fmt"
	"strconv"

	"github.com/rollcall/rollcall/internal/record"
)

// VisitorStride says that visitors live in every 16th shard, from the 8th. So even on a small
// server, the share of one shard has room for a large cart.
const VisitorStride = 16

// assumedMaxMemory counts if Redis has no limit, or does not say.
const assumedMaxMemory = 2 << 30

var visitScript, cameBackScript, shedScript = Script(lua("visit")), Script(lua("came_back")), Script(lua("shed"))

// NewVisitorID returns a fresh ID in one of the visitors' shards.
func NewVisitorID() record.ID {
	id := record.NewID("")
	return id[:1] + "8" + id[2:]
}

// VisitorShare returns how many bytes the visitors of a shard may take. All together get a quarter of maxmemory.
func (s *Store) VisitorShare(ctx context.Context, shard uint8) int64 {
	perShard := s.Link.Memory(ctx, s.Keys.Of(shard, record.Visitors, "")).PerShard
	if perShard == 0 {
		perShard = assumedMaxMemory / record.Shards
	}
	return perShard * VisitorStride / 4
}

// tooBigForVisitor keeps one visitor from pushing out all the others of a shard.
func tooBigForVisitor(share int64) error {
	return fmt.Errorf("%w: on this Redis, an anonymous conversation's attributes hold at most %d bytes in all", record.ErrTooLarge, share/2)
}

// visit stores a visitor's conversation, and returns the time, or 0 if it was not stored.
// Only one that is marked as unused gets into the index, and can give way.
func (s *Store) visit(ctx context.Context, l *Login) (created int64, _ error) {
	share, needed := s.VisitorShare(ctx, l.ID.Shard()), int64(0)
	if _, bytes := l.Attributes.Size(); int64(bytes) > share/2 {
		return 0, tooBigForVisitor(share)
	}
	c := s.bareCall(visitScript, l.ID.Shard()).Conversations(l.ID).Key(record.Visitors, "")
	c.Arg(Millis(max(l.Timeout(), s.ResendWindow)), strconv.FormatBool(l.Unused)).Arg(l.fields...) // a second run must find it
	c.Reply = func(w *record.Words) { created, needed = w.Number(), w.Number() }
	_, err := s.Commit(ctx, c)
	s.shed(ctx, c.Shard, needed, share)
	return created, err
}

// commitOnVisitor commits a write to a visitor's attributes, and makes room for it.
func (s *Store) commitOnVisitor(ctx context.Context, c *Call, ref record.Ref) error {
	share, needed := s.VisitorShare(ctx, c.Shard), int64(0)
	c.Key(record.Visitors, "").Reply = func(w *record.Words) { needed = w.Number() }
	err := s.commitOnLive(ctx, c, ref)
	if err == record.ErrAttributesTooBig && share/2 < record.MaxAttributeBytes { //nolint:errorlint // never wrapped
		return tooBigForVisitor(share)
	}
	s.shed(ctx, c.Shard, needed, share)
	return err
}

// CameBack records that a client has shown the token of a visitor who is marked as unused.
func (s *Store) CameBack(ctx context.Context, id record.ID) error {
	c, needed := s.bareCall(cameBackScript, id.Shard()).Conversations(id).Key(record.Visitors, ""), int64(0)
	c.Reply = func(w *record.Words) { needed = w.Number() }
	_, err := s.Commit(ctx, c)
	s.shed(ctx, c.Shard, needed, s.VisitorShare(ctx, c.Shard))
	return err
}

// shed follows a script that has said what share a shard's visitors need, and removes some until
// they fit. One call at a time does that and the others wait, so a flood cannot outrun it. If it
// fails, the next call tries.
func (s *Store) shed(ctx context.Context, shard uint8, needed, share int64) {
	if needed <= share {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, s.OpTimeout/2)
	defer cancel()
	done := make(chan struct{})
	if other, underWay := s.shedding.LoadOrStore(shard, done); underWay {
		select {
		case <-other.(chan struct{}):
		case <-ctx.Done():
		}
		return
	}
	defer close(done)
	defer s.shedding.Delete(shard)
	for next := []record.ID(nil); needed > share; {
		var fresh, returning int64
		c := s.ShardCall(shedScript, shard).Key(record.Visitors, "").Conversations(next...)
		c.forUser("").Arg(Number(share), fmt.Sprintf("%02x", shard))
		c.Reply = func(w *record.Words) { needed, fresh, returning, next = w.Number(), w.Number(), w.Number(), w.IDs() }
		_, err := s.Commit(ctx, c)
		s.GaveWay(ctx, NewVisitors, int(fresh))
		s.GaveWay(ctx, ReturningVisitors, int(returning))
		if err != nil {
			return
		}
	}
}
