package history

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/registry"
)

// User returns a user's conversations, live and ended, with the newest login first. Each is there once, even
// if it ends meanwhile or its entry is not stored yet. If some cannot be read, as for a key that the key
// ring lacks, it returns the others beside the error.
func (l *Log) User(ctx context.Context, userID string) ([]Entry, error) {
	if userID == "" {
		return nil, errNoUser
	}
	// These are read in the order in which a conversation passes through them, and the later state counts.
	live, liveErr := l.reg.Conversations.List(ctx, userID)
	if errors.Is(liveErr, registry.ErrUnavailable) {
		return nil, liveErr
	}
	waiting, waitingErr := l.listener.Waiting(ctx, userID)
	if errors.Is(waitingErr, registry.ErrUnavailable) {
		return nil, waitingErr
	}
	stored, erased, storedErr := l.stored(ctx, userID)
	if errors.Is(storedErr, registry.ErrUnavailable) {
		return nil, storedErr
	}

	entries := map[registry.ID]Entry{}
	for _, c := range live {
		entries[c.ID] = liveEntry(c)
	}
	for _, e := range waiting {
		if entries[e.ID] = EntryOf(e); erased.covers(e) {
			delete(entries, e.ID)
		}
	}
	for _, e := range stored {
		entries[e.ID] = e
	}
	return slices.SortedFunc(maps.Values(entries), newestFirst), cmp.Or(liveErr, waitingErr, storedErr)
}

func newestFirst(a, b Entry) int {
	began := func(e Entry) int64 { return cmp.Or(millis(e.Started), millis(e.Ended)) }
	ended := func(e Entry) int64 { return cmp.Or(millis(e.Ended), 1<<62) }
	return cmp.Or(cmp.Compare(began(b), began(a)), cmp.Compare(ended(b), ended(a)), cmp.Compare(a.ID, b.ID))
}

func (l *Log) stored(ctx context.Context, user string) (entries []Entry, _ erasure, failure error) {
	const perPipeline = 250
	k, unread := l.keysOf(user), 0
	var index *redis.StringSliceCmd
	var erased *redis.StringCmd
	if err := l.redis.read(ctx, func(p redis.Pipeliner) { index, erased = p.ZRange(ctx, k.index, 0, -1), p.Get(ctx, k.erased) }); err != nil {
		return nil, "", err
	}
	for ids := range slices.Chunk(index.Val(), perPipeline) {
		values := make([]*redis.StringCmd, len(ids))
		if err := l.redis.read(ctx, func(p redis.Pipeliner) {
			for i, id := range ids {
				values[i] = p.Get(ctx, k.entries+id)
			}
		}); err != nil {
			return nil, "", err
		}
		for i, value := range values {
			if errors.Is(value.Err(), redis.Nil) { // it has expired
				continue
			} else if e, err := l.decode(user, registry.ID(ids[i]), value.Val()); err != nil {
				failure, unread = err, unread+1
			} else {
				entries = append(entries, e)
			}
		}
	}
	if unread > 1 {
		failure = fmt.Errorf("%w (and %d more)", failure, unread-1)
	}
	if index.Err() != nil {
		failure = fmt.Errorf("history: %w: the user's index: %w", registry.ErrDamaged, index.Err())
	}
	return entries, erasure(erased.Val()), failure
}
