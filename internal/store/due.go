package store

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/link"
)

// Never is the wait for a shard in which nothing will be due.
const Never = time.Duration(1<<63 - 1)

// Queue is a shard's due set and the logouts that go with it. Every end comes to the
// common one, whose Group is empty. If there are several groups, each has its own too.
type Queue struct {
	Shard uint8
	Group format.Group
}

func queuesOf(g format.Group) []Queue {
	queues := make([]Queue, format.Shards)
	for shard := range queues {
		queues[shard] = Queue{uint8(shard), g}
	}
	return queues
}

func (s *Store) keysOf(q Queue) (due, queue link.Key) {
	if q.Group == "" {
		return s.Keys.Of(q.Shard, format.Due, ""), s.Keys.Of(q.Shard, format.Queue, "")
	}
	return s.Keys.Of(q.Shard, format.GroupDue, string(q.Group)), s.Keys.Of(q.Shard, format.GroupQueue, string(q.Group))
}

// readDue returns the entries of a due set between two scores, and Redis's clock.
func (s *Store) readDue(ctx context.Context, q Queue, from, to string, options ...any) ([]redis.Z, int64, error) {
	key, _ := s.keysOf(q)
	cmd, now, err := link.Read(ctx, s.Link, key, func() *redis.ZSliceCmd {
		return redis.NewZSliceCmd(ctx, append([]any{"zrange", key.Name, from, to, "byscore", "withscores"}, options...)...)
	})
	if err != nil {
		return nil, 0, fromLink(err)
	}
	return cmd.Val(), now, nil
}

func score(f float64) string { return strconv.FormatFloat(f, 'f', -1, 64) }

func memberOf(entry redis.Z) string {
	member, _ := entry.Member.(string)
	return member
}

// Due is what one look at a shard has found to be due.
type Due struct {
	// First are logouts that have had no attempt, and Retries those that have.
	First, Retries []format.Ref
	// More says that the look ended at its limit. If not, Wait is how long it is
	// until another is due.
	More bool
	Wait time.Duration
	// Next starts a later look after the retries that this one began with.
	Next Cursor

	queue          Queue
	now            int64
	arrived        time.Time // by this instance's clock, and so after now
	oldest, newest float64
}

// All returns the first attempts and the retries.
func (d Due) All() []format.Ref { return slices.Concat(d.First, d.Retries) }

// Ended returns a time, by this instance's clock, before which all of them had ended.
func (d Due) Ended() time.Time {
	const rounding = 2 // milliseconds
	return d.arrived.Add(-format.Duration(int64(min(max(float64(d.now)-d.newest-rounding, 0), 1<<40))))
}

// Cursor is a place in a due set. The zero value is its start.
type Cursor struct{ after string }

// Due looks at up to n entries of a queue, oldest first. That is one command.
func (s *Store) Due(ctx context.Context, q Queue, from Cursor, n int) (Due, error) {
	entries, now, err := s.readDue(ctx, q, cmp.Or(from.after, "-inf"), "+inf", "limit", 0, n)
	d := Due{More: len(entries) == n, Wait: Never, Next: from, queue: q, now: now, arrived: time.Now()}
	for _, entry := range entries {
		switch ref, ok := format.ParseMember(q.Shard, memberOf(entry)); {
		case entry.Score > float64(now):
			d.More, d.Wait = false, format.Duration(int64(min(entry.Score-float64(now)+0.5, 1<<40)))
			return d, nil
		case !ok:
			key, _ := s.keysOf(q)
			if err := s.Link.Write(ctx, key, "zrem", key.Name, memberOf(entry)); err != nil {
				return Due{}, err
			}
			s.Logger.ErrorContext(ctx, "rollcall: removed a malformed entry from a due set", "key", key.Name)
		case format.IsRetry(entry.Score):
			if d.Retries = append(d.Retries, ref); d.First == nil {
				d.Next = Cursor{"(" + score(entry.Score)}
			}
		default:
			d.First, d.oldest = append(d.First, ref), cmp.Or(d.oldest, entry.Score)
		}
		d.newest = entry.Score
	}
	return d, err
}

// WithNewest replaces half of d.First with the queue's newest first attempts if it is
// behind, so that a backlog does not hold up what ends now.
func (s *Store) WithNewest(ctx context.Context, d Due) (Due, error) {
	const behind = 500 // milliseconds
	if !d.More || len(d.First) == 0 || float64(d.now)-d.oldest < behind {
		return d, nil
	}
	share := len(d.First) / 2
	if share == 0 {
		share = rand.N(2)
	}
	var newest []format.Ref
	for _, n := range []int{share, 256} { // the second, if retries are among the newest
		entries, _, err := s.readDue(ctx, d.queue, score(float64(d.now)), "-inf", "rev", "limit", 0, n)
		if err != nil {
			return Due{}, err
		}
		newest = nil
		for _, entry := range entries {
			ref, ok := format.ParseMember(d.queue.Shard, memberOf(entry))
			if ok && len(newest) < share && !format.IsRetry(entry.Score) && !slices.Contains(d.First, ref) {
				newest, d.newest = append(newest, ref), max(d.newest, entry.Score)
			}
		}
		if !slices.ContainsFunc(entries, func(e redis.Z) bool { return format.IsRetry(e.Score) }) {
			break
		}
	}
	d.First = append(newest, d.First[:len(d.First)-len(newest)]...)
	return d, nil
}
