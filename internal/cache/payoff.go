package cache

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

// This file decides what is worth caching. It only saves work: no promise depends on it.

// What things cost Redis, counted in reads.
const (
	holdCost, recallCost = 2, 6
	upkeepPerSecond      = 16 // of the inbox and the feed
)

const (
	// worthHolding is how many reads of one state show that a hold may pay. One conversation's
	// hold has paid if it then had more hits than that.
	worthHolding = 4
	// surelyWorthHolding takes its place while caching as a whole does not pay.
	surelyWorthHolding = 32
	// enoughHits is where counting stops, so that a hot record is only read.
	enoughHits = 64
)

// tally is one stripe's account of a period. While caching does not pay, it has what would have happened.
type tally struct {
	saved         atomic.Int64 // the hits, less the cost of recalls
	holds, misses atomic.Int64
}

// payoff is the verdict on the last period.
type payoff struct {
	losing atomic.Bool
	began  atomic.Pointer[time.Time] // this period

	judging sync.Mutex
	holds   int64 // of the last period. They are charged to this one, so that they have had time to pay.
}

// pays first ends the period, if that has lasted long enough.
func (t *table) pays(now time.Time, period time.Duration) bool {
	p := &t.payoff
	began := p.began.Load()
	if began == nil {
		p.began.CompareAndSwap(nil, new(now))
	} else if now.Sub(*began) >= period && p.began.CompareAndSwap(began, new(now)) {
		t.judge(now.Sub(*began))
	}
	return !p.losing.Load()
}

// judge gives the verdict on a period of that length, and starts the tallies anew.
func (t *table) judge(length time.Duration) {
	p := &t.payoff
	p.judging.Lock()
	defer p.judging.Unlock()
	var saved, holds, misses int64
	for i := range t.stripes {
		tally := &t.stripes[i].tally
		saved, holds, misses = saved+tally.saved.Swap(0), holds+tally.holds.Swap(0), misses+tally.misses.Swap(0)
	}
	// To start again takes a clear gain, or chance would switch it on and off. To go on, it must cover its upkeep.
	// But a quiet instance is not charged all of that: it is nothing to Redis, and a hit still saves a round trip.
	needed := misses / 8
	if !p.losing.Load() {
		needed = min(needed, int64(upkeepPerSecond*length.Seconds()))
	}
	p.losing.Store(saved-holdCost*p.holds < needed)
	p.holds = holds
}

// count notes a read from Redis of a conversation that this instance does not hold, and reports whether
// it should, as enough have come within half of its renewal interval. If the last hold paid, the next needs no more proof.
func (t *table) count(id record.ID, fingerprint uint64, now time.Time, interval time.Duration) (hold, paid bool) {
	pays := t.pays(now, max(interval, time.Second)/2)
	s, _ := t.find(id)
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.entry(id, now)
	s.empty(e)
	s.evict(t.budget, e)
	s.tally.misses.Add(1)
	pretends := now.UnixMilli() < e.pretendsUntil
	if pretends && e.fingerprint == fingerprint {
		s.tally.saved.Add(1)
	} else if pretends {
		s.tally.saved.Add(-recallCost)
	}
	if e.fingerprint != fingerprint || e.reads == 0 || now.Sub(e.since) > interval/2 {
		e.fingerprint, e.reads, e.since = fingerprint, 0, now
	}
	e.reads++
	paid, e.saved = e.saved > 0, 0
	switch wanted := paid || e.reads >= worthHolding; {
	case wanted && pays || e.reads >= surelyWorthHolding:
		e.reads, e.pretendsUntil = 0, 0
		s.tally.holds.Add(1)
		return true, paid
	case wanted && !pretends:
		e.pretendsUntil = now.Add(interval).UnixMilli()
		s.tally.holds.Add(1)
	}
	return false, false
}
