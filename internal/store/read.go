package store

import (
	"context"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/link"
)

func (s *Store) readHash(ctx context.Context, key link.Key) (map[string]string, int64, error) {
	cmd, now, err := link.Read(ctx, s.Link, key, func() *redis.MapStringStringCmd {
		return redis.NewMapStringStringCmd(ctx, "hgetall", key.Name)
	})
	if err != nil {
		return nil, 0, fromLink(err)
	}
	return cmd.Val(), now, nil
}

// Read returns a conversation's record, live or not.
func (s *Store) Read(ctx context.Context, id format.ID) (*format.Record, error) {
	fields, now, err := s.readHash(ctx, s.Keys.Conversation(id))
	if err != nil {
		return nil, err
	}
	return format.DecodeRecord(id, fields, now)
}

// ReadLive returns a conversation's record, or why it is not live.
func (s *Store) ReadLive(ctx context.Context, id format.ID) (*format.Record, error) {
	return live(s.Read(ctx, id))
}

func (s *Store) readLiveWith(ctx context.Context, id format.ID) (*format.Record, error) {
	return live(s.ReadWith(ctx, id))
}

func live(r *format.Record, err error) (*format.Record, error) {
	if err == nil && r.Ended() != "" {
		return nil, r.Err()
	}
	return r, err
}

// ReadWith is Read for a record that has only the attributes named.
func (s *Store) ReadWith(ctx context.Context, id format.ID, attributes ...string) (*format.Record, error) {
	key, names := s.Keys.Conversation(id), format.FieldsWith(attributes...)
	args := []any{"hmget", key.Name}
	for _, name := range names {
		args = append(args, name)
	}
	cmd, now, err := link.Read(ctx, s.Link, key, func() *redis.SliceCmd { return redis.NewSliceCmd(ctx, args...) })
	if err != nil {
		return nil, fromLink(err)
	}
	fields := map[string]string{}
	for i, v := range cmd.Val() {
		if value, ok := v.(string); ok && i < len(names) {
			fields[names[i]] = value
		}
	}
	return format.DecodeRecord(id, fields, now)
}
