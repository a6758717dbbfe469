// Package queue delivers a logout to each group of listeners, for every conversation that ends.
//
// Each shard has a common queue, to which package store adds every conversation and every end.
// A listener claims what is due there. If its group is the only one, the claim stays in that
// queue. If not, the same step puts the logout into a queue of each group's own.
package queue

import (
	"cmp"
	"context"
	_ "embed"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

var (
	//go:embed lua/lib.lua
	library string
	//go:embed lua/claim.lua
	claimSource string
	//go:embed lua/settle.lua
	settleSource string
	//go:embed lua/stats.lua
	statsSource string
	//go:embed lua/roster.lua
	rosterSource string
	//go:embed lua/beat.lua
	beatSource string

	claimScript, settleScript, statsScript, rosterScript = Script(claimSource), Script(settleSource), Script(statsSource), Script(rosterSource)
	beatScript                                           = Script(beatSource)
)

// Script is [store.Script], with the functions of lua/lib.lua too.
func Script(source string) *link.Script { return store.Script(source, library) }

// Service works on all the queues of a Store.
type Service struct{ store *store.Store }

// New does not talk to Redis.
func New(s *store.Store) *Service { return &Service{store: s} }

// Queue is a shard's due set and the logouts that go with it. Group is empty for the common one.
type Queue struct {
	Shard uint8
	Group Group
}

func queuesOf(g Group) (queues []Queue) {
	for _, shard := range store.Shards {
		queues = append(queues, Queue{shard, g})
	}
	return queues
}

func (s *Service) keysOf(q Queue) (due, logouts link.Key) {
	if q.Group == "" {
		return s.store.Keys.Of(q.Shard, record.Due, ""), s.store.Keys.Of(q.Shard, record.Queue, "")
	}
	return s.store.Keys.Of(q.Shard, record.GroupDue, string(q.Group)), s.store.Keys.Of(q.Shard, record.GroupQueue, string(q.Group))
}

// WithQueues adds the keys of queues to a call.
func (s *Service) WithQueues(c *store.Call, queues ...Queue) *store.Call {
	for _, q := range queues {
		due, logouts := s.keysOf(q)
		c.Keys = append(c.Keys, due.Name, logouts.Name)
	}
	return c
}

// Never is the wait for a shard in which nothing will be due.
const Never = time.Duration(1<<63 - 1)

// readDue returns the entries of a due set between two scores, and Redis's clock.
func (s *Service) readDue(ctx context.Context, q Queue, from, to string, options ...any) ([]store.Scored, int64, error) {
	due, _ := s.keysOf(q)
	return s.store.ReadScored(ctx, due, from, to, options...)
}

// isRetry undoes score_of in the store's lua/lib/ending.lua.
func isRetry(score float64) bool { return score != math.Floor(score) }

// Due is what one look at a shard has found to be due.
type Due struct {
	// First are logouts that have had no attempt, and Retries those that have.
	First, Retries []record.Ref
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
func (d Due) All() []record.Ref { return slices.Concat(d.First, d.Retries) }

// Ended returns a time, by this instance's clock, before which all of them had ended.
func (d Due) Ended() time.Time {
	const rounding = 2 // milliseconds
	return d.arrived.Add(-record.Duration(int64(min(max(float64(d.now)-d.newest-rounding, 0), 1<<40))))
}

// Overdue returns for how long the oldest first attempt has been due.
func (d Due) Overdue() time.Duration {
	if len(d.First) == 0 {
		return 0
	}
	return record.Duration(int64(min(float64(d.now)-d.oldest, 1<<40)))
}

// Cursor is a place in a due set. The zero value is its start.
type Cursor struct {
	after string
	early bool // everything counts as due
}

// Everything is the start of a due set, for a look to which all of it counts as due.
var Everything = Cursor{early: true}

// Due looks at up to n entries of a queue, oldest first. That is one command.
func (s *Service) Due(ctx context.Context, q Queue, from Cursor, n int) (Due, error) {
	entries, now, err := s.readDue(ctx, q, cmp.Or(from.after, "-inf"), "+inf", "limit", 0, n)
	d := Due{More: len(entries) == n, Wait: Never, Next: from, queue: q, now: now, arrived: time.Now()}
	for _, entry := range entries {
		switch ref, ok := record.ParseMember(q.Shard, entry.Member); {
		case entry.Score > float64(now) && !from.early:
			d.More, d.Wait = false, record.Duration(int64(min(entry.Score-float64(now)+0.5, 1<<40)))
			return d, nil
		case !ok:
			key, _ := s.keysOf(q)
			if err := s.store.Link.Write(ctx, key, "zrem", key.Name, entry.Member); err != nil {
				return Due{}, err
			}
			s.store.Logger.ErrorContext(ctx, "rollcall: removed a malformed entry from a due set", "key", key.Name)
		case isRetry(entry.Score):
			if d.Retries = append(d.Retries, ref); d.First == nil {
				d.Next = Cursor{after: "(" + store.Score(entry.Score)}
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
func (s *Service) WithNewest(ctx context.Context, d Due) (Due, error) {
	const behind = 500 // milliseconds
	if !d.More || len(d.First) == 0 || float64(d.now)-d.oldest < behind {
		return d, nil
	}
	share := len(d.First) / 2
	if share == 0 {
		share = rand.N(2)
	}
	var newest []record.Ref
	for _, n := range []int{share, 256} { // the second, if retries are among the newest
		entries, _, err := s.readDue(ctx, d.queue, store.Score(float64(d.now)), "-inf", "rev", "limit", 0, n)
		if err != nil {
			return Due{}, err
		}
		newest = nil
		for _, entry := range entries {
			ref, ok := record.ParseMember(d.queue.Shard, entry.Member)
			if ok && len(newest) < share && !isRetry(entry.Score) && !slices.Contains(d.First, ref) {
				newest, d.newest = append(newest, ref), max(d.newest, entry.Score)
			}
		}
		if !slices.ContainsFunc(entries, func(e store.Scored) bool { return isRetry(e.Score) }) {
			break
		}
	}
	d.First = d.First[:len(d.First)-len(newest)]
	for i, ref := range newest { // by turns, as a claim may take only the first few
		d.First = slices.Insert(d.First, 2*i, ref)
	}
	return d, nil
}
