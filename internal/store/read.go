package store

import (
	"cmp"
	"context"
	"strconv"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/legacy"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

// ReadHash returns a hash, and Redis's clock.
func (s *Store) ReadHash(ctx context.Context, key link.Key) (map[string]string, int64, error) {
	cmd, now, err := link.Read(ctx, s.Link, key, func() *redis.MapStringStringCmd {
		return redis.NewMapStringStringCmd(ctx, "hgetall", key.Name)
	})
	if err != nil {
		return nil, 0, fromLink(err)
	}
	return cmd.Val(), now, nil
}

// readEach runs HMGET or ZMSCORE. A name that is missing has a nil answer.
func (s *Store) readEach(ctx context.Context, command string, key link.Key, names []string) (answers []any, now int64, _ error) {
	args := append(make([]any, 0, 2+len(names)), command, key.Name)
	for _, name := range names {
		args = append(args, name)
	}
	cmd, now, err := link.Read(ctx, s.Link, key, func() *redis.SliceCmd { return redis.NewSliceCmd(ctx, args...) })
	if err != nil {
		return nil, 0, fromLink(err)
	}
	return cmd.Val()[:min(len(names), len(cmd.Val()))], now, nil
}

// readHeaderAnd returns a conversation's header and one more value.
func (s *Store) readHeaderAnd(ctx context.Context, id record.ID, field string) (map[string]string, int64, error) {
	names, fields := record.HeaderAnd(field), map[string]string{}
	answers, now, err := s.readEach(ctx, "hmget", s.Keys.Conversation(id), names)
	for i, answer := range answers {
		if value, ok := answer.(string); ok {
			fields[names[i]] = value
		}
	}
	return fields, now, err
}

// today returns a conversation's fields in today's format. An old one gets a version that is
// never stored, so an update that relies on this read has to read it again once it is upgraded.
func today(fields map[string]string) map[string]string {
	if legacy.IsOld(fields) {
		return legacy.Conversation(fields, 0)
	}
	return fields
}

// Read returns a conversation, live or not.
func (s *Store) Read(ctx context.Context, id record.ID) (*record.Record, error) {
	return s.readMended(ctx, id, s.readWhole)
}

// ReadHead is Read without the attributes.
func (s *Store) ReadHead(ctx context.Context, id record.ID) (*record.Head, error) {
	r, err := s.readMended(ctx, id, s.readHead)
	if err != nil {
		return nil, err
	}
	return &r.Head, nil
}

func (s *Store) readWhole(ctx context.Context, id record.ID) (*record.Record, error) {
	fields, now, err := s.ReadHash(ctx, s.Keys.Conversation(id))
	if err != nil {
		return nil, err
	}
	return record.Decode(id, today(fields), now)
}

func (s *Store) readHead(ctx context.Context, id record.ID) (*record.Record, error) {
	fields, now, err := s.readHeaderAnd(ctx, id, record.BodyField)
	if err != nil {
		return nil, err
	} else if legacy.IsOld(fields) {
		return s.readWhole(ctx, id)
	}
	return record.Decode(id, fields, now)
}

// ReadAttribute returns a stored value of a live conversation, or "" if it has none.
func (s *Store) ReadAttribute(ctx context.Context, id record.ID, name string) (string, error) {
	fields, now, err := s.readHeaderAnd(ctx, id, record.AttributeField(name))
	if err != nil {
		return "", err
	}
	header, err := record.DecodeHeader(today(fields), now)
	return record.Value(fields, record.AttributeField(name)), cmp.Or(err, header.Err())
}

// Live turns the result of a read into an error if the conversation has ended.
func Live[R interface{ Err() error }](r R, err error) (none R, _ error) {
	if err == nil && r.Err() != nil {
		return none, r.Err()
	}
	return r, err
}

// Scored is an entry of a sorted set.
type Scored struct {
	Member string
	Score  float64
}

// Score returns a score as a bound for ReadScored.
func Score(f float64) string { return strconv.FormatFloat(f, 'f', -1, 64) }

// ReadScored returns the entries of a sorted set between two scores, and Redis's clock.
func (s *Store) ReadScored(ctx context.Context, key link.Key, from, to string, options ...any) (entries []Scored, now int64, _ error) {
	cmd, now, err := link.Read(ctx, s.Link, key, func() *redis.ZSliceCmd {
		return redis.NewZSliceCmd(ctx, append([]any{"zrange", key.Name, from, to, "byscore", "withscores"}, options...)...)
	})
	if err != nil {
		return nil, 0, fromLink(err)
	}
	for _, z := range cmd.Val() {
		member, _ := z.Member.(string)
		entries = append(entries, Scored{member, z.Score})
	}
	return entries, now, nil
}
