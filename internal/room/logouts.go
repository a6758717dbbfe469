package room

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math/bits"
	"slices"
	"time"

	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// absence is how long a group may have no listener before its whole backlog counts against the share.
const absence = 5 * time.Minute

// sample stands for some logouts that are next to each other in a queue.
type sample struct {
	queue          queue.Queue
	logouts, bytes int64 // the bytes of each
	due, created   int64
	failing        bool
	depth          int64 // the bytes that count against the share, from here to the end of the queue
}

// trim drops logouts of one master's shards, until those that wait there fit into share.
func (k *Keeper) trim(ctx context.Context, roster queue.Roster, shards []uint8, share int64) error {
	// An end waits in the common queue for any group. A group has its own only beside others.
	atWork := map[queue.Group]bool{"": slices.ContainsFunc(roster, func(e queue.Enrolment) bool { return e.Silence < absence })}
	for _, e := range roster {
		if len(roster) > 1 {
			atWork[e.Group] = e.Silence < absence
		}
	}
	var all []sample
	for g := range atWork {
		queues, errs := store.InParallel(ctx, shards, func(ctx context.Context, shard uint8) ([]sample, error) {
			return k.sample(ctx, queue.Queue{Shard: shard, Group: g})
		})
		if err := cmp.Or(slices.DeleteFunc(errs, func(err error) bool { return errors.Is(err, record.ErrDamaged) })...); err != nil {
			return err
		}
		all = append(all, charge(slices.Concat(queues...), atWork[g])...)
	}
	excess := excessOf(all, share)
	return store.Each(ctx, slices.Collect(maps.Keys(excess)), func(ctx context.Context, q queue.Queue) error { return k.dropFirst(ctx, q, excess[q]) })
}

func (k *Keeper) sample(ctx context.Context, q queue.Queue) (samples []sample, _ error) {
	pick, weigh := k.queue.WithQueues(k.store.Call(sampleScript, q.Shard), q), k.store.Call(weighScript, q.Shard)
	var waiting int64
	pick.Reply = func(w *record.Words) {
		for waiting = w.Number(); w.More(); {
			weigh.Key(record.Conversation, string(w.ID()))
			samples = append(samples, sample{queue: q, due: w.Number(), failing: w.Number() == 1})
		}
	}
	if _, err := k.store.Commit(ctx, pick); err != nil || samples == nil {
		return nil, err
	}
	weigh.Reply = func(w *record.Words) {
		for i := range samples {
			samples[i].logouts = (waiting + int64(i)) / int64(len(samples)) // they add up to waiting
			samples[i].bytes, samples[i].created = w.Number(), w.Number()
		}
	}
	_, err := k.store.Commit(ctx, weigh)
	return samples, err
}

// charge fills in the depths of one group's samples. While the group is at work, it is not charged
// for a conversation that began before it fell behind, as Redis had room for that one. So EndAll
// or a mass expiry costs it no logout.
func charge(samples []sample, atWork bool) []sample {
	behindSince, depths := int64(1<<63-1), map[queue.Queue]int64{}
	for _, s := range samples {
		behindSince = min(behindSince, s.due)
	}
	for i, s := range slices.Backward(samples) {
		if atWork && !s.failing && s.created <= behindSince {
			samples[i].bytes = 0
		}
		depths[s.queue] += s.logouts * samples[i].bytes
		samples[i].depth = depths[s.queue]
	}
	return samples
}

// excessOf says how many logouts each queue must drop. The longest queues give way first, so
// that one user or one group does not cost the others theirs. Among the like, the oldest logouts do.
// A group that holds no more than an equal part of the share keeps all of its logouts.
func excessOf(samples []sample, share int64) map[queue.Queue]int {
	total, guessed, held := int64(0), int64(0), map[queue.Group]int64{}
	for _, s := range samples {
		held[s.queue.Group] += s.logouts * s.bytes
		total, guessed = total+s.logouts*s.bytes, max(guessed, (s.logouts-1)*s.bytes)
	}
	total -= guessed // one conversation that is far larger than its neighbours must not pass for many
	slices.SortFunc(samples, func(a, b sample) int {
		return cmp.Or(bits.Len64(uint64(b.depth))-bits.Len64(uint64(a.depth)), cmp.Compare(a.due, b.due))
	})
	excess := map[queue.Queue]int{}
	for i := 0; total > share; i++ {
		if s := samples[i]; held[s.queue.Group] > share/int64(len(held)) {
			excess[s.queue] += int(s.logouts)
			held[s.queue.Group] -= s.logouts * s.bytes
			total -= s.logouts * s.bytes
		}
	}
	return excess
}

// dropFirst drops a queue's first n logouts, in parallel, so that it keeps up with a flood.
func (k *Keeper) dropFirst(ctx context.Context, q queue.Queue, n int) (err error) {
	const most = 1024
	for ; n > 0 && err == nil; n -= most {
		var due queue.Due
		due, err = k.queue.Due(ctx, q, queue.Everything, min(n, most))
		err = cmp.Or(err, store.Each(ctx, slices.Collect(slices.Chunk(due.All(), queue.MaxClaims)), func(ctx context.Context, refs []record.Ref) error {
			dropped, err := k.queue.Drop(ctx, q, refs, true)
			k.GaveWay(ctx, store.GroupLogouts, dropped)
			k.queue.CountDropped(ctx, q.Group, dropped)
			return err
		}))
	}
	return err
}
