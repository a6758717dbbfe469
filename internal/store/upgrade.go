package store

import (
	"context"
	"errors"

	"github.com/rollcall/rollcall/internal/legacy"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

// runUpgrading runs a script. If that meets a hash of an old format, it changes nothing. Then
// the call's hashes are rewritten in today's format, and the script runs again.
func (s *Store) runUpgrading(ctx context.Context, c *Call) ([]record.End, error) {
	const tries = 8
	for try := 1; ; try++ {
		ends, err := s.run(ctx, c)
		if err != errOld || try == tries { //nolint:errorlint // never wrapped
			return ends, err
		}
		if err := Each(ctx, c.Keys, func(ctx context.Context, name string) error {
			return s.upgrade(ctx, link.Key{Shard: c.Shard, Name: name})
		}); err != nil {
			return nil, err
		}
	}
}

// upgrade also mends a user's index whose header is damaged.
func (s *Store) upgrade(ctx context.Context, key link.Key) error {
	_, isConversation := s.Keys.Name(key, record.Conversation)
	if _, isIndex := s.Keys.Name(key, record.User); !isConversation && !isIndex {
		return nil
	}
	before, now, err := s.ReadHash(ctx, key)
	var after map[string]string
	if _, flaw := record.DecodeIndex(before, now); !isConversation && errors.Is(flaw, record.ErrDamaged) {
		after = legacy.Index(before)
	} else if legacy.IsOld(before) {
		after = legacy.Conversation(before, 1)
	}
	if after != nil {
		c := s.Call(upgradeScript, key.Shard).Arg(Number(len(before)))
		c.Keys = append(c.Keys, key.Name)
		_, err = s.run(ctx, c.Arg(changes(before, after)...))
	}
	if errors.Is(err, ErrConflict) || errors.Is(err, record.ErrDamaged) { // the script will say
		return nil
	}
	return err
}

// changes lists each field that differs, with both its values.
func changes(before, after map[string]string) (args []string) {
	for field, value := range before {
		if after[field] != value {
			args = append(args, field, value, after[field])
		}
	}
	for field, value := range after {
		if _, had := before[field]; !had {
			args = append(args, field, "", value)
		}
	}
	return args
}
