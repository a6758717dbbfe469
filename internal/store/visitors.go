package store

import (
	"cmp"
	"context"
	"fmt"
	"strconv"

	"github.com/rollcall/rollcall/internal/record"
)

// VisitorStride says that visitors live in every 16th shard, from the 8th. So even on a small
// server, the share of one shard has room for a large cart.
const VisitorStride = 16

var visitScript, cameBackScript = Script(lua("visit")), Script(lua("came_back"))

// NewVisitorID returns a fresh ID in one of the visitors' shards.
func NewVisitorID() record.ID {
	id := record.NewID("")
	return id[:1] + "8" + id[2:]
}

// Share returns how many bytes visitors may take for each shard, and waiting logouts too: a quarter
// of maxmemory. If the master has no limit, or does not say, that is taken to be 2 GiB.
func (s *Store) Share(ctx context.Context, shard uint8) int64 {
	return cmp.Or(s.Link.Memory(ctx, s.KeyOn(shard)).PerShard, 2<<30/record.Shards) / 4
}

// VisitorShare returns how many bytes the visitors of one of their shards may take.
func (s *Store) VisitorShare(ctx context.Context, shard uint8) int64 {
	return s.Share(ctx, shard) * VisitorStride
}

// tooBigForVisitor keeps one visitor from pushing out all the others of a shard.
func tooBigForVisitor(most int64) error {
	return fmt.Errorf("%w: on this Redis, an anonymous conversation's attributes hold at most %d bytes in all", record.ErrTooLarge, most)
}

// visit stores a visitor's conversation, and returns the time, or 0 if it was not stored.
// Only one that is marked as unused gets into the index, and can give way.
func (s *Store) visit(ctx context.Context, l *Login) (created int64, _ error) {
	share := s.VisitorShare(ctx, l.ID.Shard())
	if _, bytes := l.Attributes.Size(); int64(bytes) > share/2 {
		return 0, tooBigForVisitor(share / 2)
	}
	c := s.bareCall(visitScript, l.ID.Shard()).Conversations(l.ID).Key(record.Visitors, "")
	c.Arg(Millis(max(l.Timeout(), s.ResendWindow)), strconv.FormatBool(l.Unused)).Arg(l.fields...) // a second run must find it
	c.Reply = func(w *record.Words) { created, c.Pressure.VisitorsNeed = w.Number(), w.Number() }
	_, err := s.Commit(ctx, c)
	return created, err
}

// CameBack records that a client has shown the token of a visitor who is marked as unused.
func (s *Store) CameBack(ctx context.Context, id record.ID) error {
	c := s.bareCall(cameBackScript, id.Shard()).Conversations(id).Key(record.Visitors, "")
	c.Reply = c.readNeed
	_, err := s.Commit(ctx, c)
	return err
}

func (c *Call) readNeed(w *record.Words) { c.Pressure.VisitorsNeed = w.Number() }
