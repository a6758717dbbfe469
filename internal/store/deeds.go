package store

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

// A deed is what this instance has lately taken from one conversation.
type deed struct {
	ended record.Reason
	cause record.Cause // of the end or, without one, of the change of rights
	// Stamps are those that it left in the body, and rights those that the conversation followed.
	record.Stamps
	rights record.Rights
	// revoked is set instead for a field of a shard's revocations, whose name then stands for the ID.
	revoked int64
}

// undoneIn takes a live conversation.
func (d deed) undoneIn(h *record.Head) bool { return d.endsAgain(h) || h.Stamps.Followed < d.Followed }

func (d deed) endsAgain(h *record.Head) bool {
	return d.ended != "" || h.Stamps.Narrowed < d.Narrowed || h.Stamps.Retired < d.Retired
}

// A generation of deeds is forgotten once the next is this old, or has this many.
const generationTime, generationSize = 5 * time.Minute, 50_000

// deeds lets an instance repeat what a failover has undone. Its own reads ask here. For the other
// instances' sake, it also reads a shard's deeds back whenever that shard has a new master.
type deeds struct {
	kept atomic.Bool // there are some

	mu       sync.RWMutex
	shards   [record.Shards]shardDeeds
	size     int       // of the newer generation
	began    time.Time // that generation
	latest   time.Time // the last deed
	watching *time.Timer
}

type shardDeeds struct {
	newer, older map[record.ID]deed
	// history is that of a master which has them all, or "".
	history string
}

func (ds *deeds) of(id record.ID) deed {
	if !ds.kept.Load() {
		return deed{}
	}
	ds.mu.RLock()
	defer ds.mu.RUnlock()
	return cmp.Or(ds.shards[id.Shard()].newer[id], ds.shards[id.Shard()].older[id])
}

// age needs ds.mu.
func (ds *deeds) age() {
	for i := range ds.shards {
		ds.shards[i].newer, ds.shards[i].older = nil, ds.shards[i].newer
	}
	ds.kept.Store(ds.size > 0)
	ds.size, ds.began = 0, time.Now()
}

// remember follows a call that began at the time given.
func (s *Store) remember(began time.Time, number uint8, id record.ID, d deed) {
	ds, shard := &s.deeds, &s.deeds.shards[number]
	ds.mu.Lock()
	defer ds.mu.Unlock()
	if ds.size >= generationSize || !ds.kept.Load() {
		ds.age()
	}
	if history := s.Link.HistoryAt(s.KeyOn(number), began); len(shard.newer)+len(shard.older) == 0 {
		shard.history = history
	} else if shard.history != history { // the call may have gone to another master
		shard.history = ""
	}
	if shard.newer == nil {
		shard.newer = map[record.ID]deed{}
	}
	old := cmp.Or(shard.newer[id], shard.older[id])
	if old.Followed > d.Followed {
		d.Followed, d.rights = old.Followed, old.rights
	}
	if old.ended != "" || d.ended == "" && old.Followed == d.Followed {
		d.cause = old.cause
	}
	d.ended, d.Narrowed, d.Retired = cmp.Or(old.ended, d.ended), max(old.Narrowed, d.Narrowed), max(old.Retired, d.Retired)
	// The ID may be a part of a token, which must not be kept.
	shard.newer[record.ID(strings.Clone(string(id)))], ds.size = d, ds.size+1+(len(d.rights)+len(d.cause.By)+len(d.cause.Note))>>10
	ds.kept.Store(true)
	if ds.watching == nil || time.Since(ds.latest) > closelyFor && ds.watching.Stop() {
		ds.watching = time.AfterFunc(watchClosely, s.watchMasters)
	}
	ds.latest = time.Now()
}

// Sentinel lets a master take writes for a second or two after it has promoted the next. So masters
// are watched closely for a while after a deed, and when one fails.
const watchClosely, closelyFor, watchLoosely = 50 * time.Millisecond, 10 * time.Second, time.Second

// repeating marks work that must not wait for replicas which a new master has yet to get.
type repeating struct{}

func (s *Store) watchMasters() {
	ds := &s.deeds
	var shards []uint8
	ds.mu.RLock()
	for i := range ds.shards {
		if len(ds.shards[i].newer)+len(ds.shards[i].older) > 0 {
			shards = append(shards, uint8(i))
		}
	}
	ds.mu.RUnlock()
	// Not by Each, which would let a master that is down keep others from being checked.
	ctx, errs := context.WithValue(context.Background(), repeating{}, true), make([]error, len(shards))
	var checks sync.WaitGroup
	for i, shard := range shards {
		checks.Go(func() { errs[i] = s.checkMaster(ctx, shard) })
	}
	checks.Wait()
	err := cmp.Or(errs...)

	ds.mu.Lock()
	defer ds.mu.Unlock()
	if err == nil && time.Since(ds.began) > generationTime {
		ds.age()
	}
	switch {
	case !ds.kept.Load() || errors.Is(err, redis.ErrClosed):
		ds.watching = nil
	case err != nil || s.Link.Replicated() && time.Since(ds.latest) < closelyFor:
		ds.watching.Reset(watchClosely)
	default:
		ds.watching.Reset(watchLoosely)
	}
}

func (s *Store) checkMaster(ctx context.Context, number uint8) error {
	history, err := s.Link.History(ctx, s.KeyOn(number), watchClosely)
	if err != nil {
		return err
	}
	ds, shard := &s.deeds, &s.deeds.shards[number]
	all := map[record.ID]deed{}
	ds.mu.Lock()
	if shard.history != history {
		shard.history = history
		maps.Copy(all, shard.older)
		maps.Copy(all, shard.newer)
	}
	ds.mu.Unlock()
	err = Each(ctx, slices.Collect(maps.Keys(all)), func(ctx context.Context, id record.ID) (err error) {
		if at := all[id].revoked; at != 0 {
			_, err = s.Commit(ctx, s.revocationsCall(number).Arg("", string(id), Number(at)))
		} else {
			_, err = s.ReadHead(ctx, id)
		}
		if errors.Is(err, link.ErrUnavailable) {
			return err
		}
		return nil
	})
	if err != nil {
		ds.mu.Lock()
		defer ds.mu.Unlock()
		shard.history = ""
	}
	return err
}

// outlastFailover follows the script of a call that began at the time given. err is the script's.
func (s *Store) outlastFailover(ctx context.Context, c *Call, began time.Time, ends []record.End, err error) error {
	durable := c.durable || c.durableEnds && len(ends) > 0
	if !durable && c.deeds == nil {
		return err
	}
	for _, end := range ends {
		s.remember(began, c.Shard, end.ID, deed{ended: end.Reason, cause: end.Cause})
	}
	// A revocation that got no answer may have run, and its repeat would find nothing left to remember.
	unanswered := errors.Is(err, link.ErrUnavailable) || errors.Is(err, context.Canceled)
	for id, d := range c.deeds {
		if d.ended == "" && err == nil || d.ended != "" && unanswered {
			s.remember(began, c.Shard, id, d)
		}
	}
	if !wentAhead(err) {
		return err
	}
	if durable && s.Replicas > 0 && ctx.Value(repeating{}) == nil {
		return cmp.Or(s.awaitReplicas(ctx, c), err)
	}
	s.Link.LetReplicasCatchUp(ctx, link.Key{Shard: c.Shard, Name: c.Keys[0]}, s.ResendWindow)
	return err
}
