package cache

import (
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/cache/recall"
	"github.com/rollcall/rollcall/internal/record"
)

const (
	stripes = 64
	// entryBytes is what an entry costs without a record, with its share of a map that never shrinks.
	entryBytes = 256
	// sample is among how many entries the one used longest ago is evicted.
	sample = 8
)

// table is the memory of a Cache: what it keeps, and what it has read lately.
type table struct {
	seed    maphash.Seed
	budget  int64 // of each stripe
	stripes [stripes]stripe
	payoff  payoff
}

type stripe struct {
	mu      sync.RWMutex
	entries map[key]*entry
	bytes   int64
	tally   tally
	// drops counts the calls of Drop, for IDs that hash alike.
	drops [16]atomic.Uint64
}

// key is an ID that the map holds in place, which saves a lookup a step through memory.
type key [record.IDLength]byte

func keyOf(id record.ID) (k key) {
	copy(k[:], id)
	return k
}

// entry is a conversation that a token has opened here.
type entry struct {
	kept   *kept // or nil
	bytes  int64
	usedAt atomic.Int64 // in Unix seconds
	// The last reads found the same fingerprint so many times, starting at since.
	fingerprint uint64
	since       time.Time
	reads       int32
	// saved is the reads that the last hold has saved Redis, less its costs.
	saved int32
	// pretendsUntil is the end of a hold that would have been taken if caching paid, in Unix milliseconds.
	pretendsUntil int64
}

// kept is a record that may be used for life after its read was sent, while the inbox is leased.
type kept struct {
	record *record.Record
	inbox  *recall.Inbox
	sent   time.Time
	life   time.Duration
	hits   atomic.Int32
}

func newTable(bytes int64) *table { return &table{seed: maphash.MakeSeed(), budget: bytes / stripes} }

func (t *table) find(id record.ID) (*stripe, *atomic.Uint64) {
	hash := maphash.String(t.seed, string(id))
	s := &t.stripes[hash%stripes]
	return s, &s.drops[hash/stripes%uint64(len(s.drops))]
}

func (t *table) fits(r *record.Record) bool {
	if r.AttributeBytes > t.budget/2 { // which spares the copy
		return false
	}
	_, size, err := r.Compact()
	return err == nil && size <= t.budget/2
}

func (t *table) drops(id record.ID) uint64 {
	_, drops := t.find(id)
	return drops.Load()
}

func (t *table) has(id record.ID) bool {
	s, _ := t.find(id)
	s.mu.RLock()
	defer s.mu.RUnlock()
	e := s.entries[keyOf(id)]
	return e != nil && e.kept != nil
}

// use returns what may stand in for a read, and its age, and counts that as a hit. It returns nil if there is nothing.
func (t *table) use(id record.ID, inbox *recall.Inbox, now time.Time) (_ *kept, age time.Duration) {
	s, _ := t.find(id)
	s.mu.RLock()
	defer s.mu.RUnlock()
	e := s.entries[keyOf(id)]
	if e == nil || e.kept == nil || e.kept.inbox != inbox {
		return nil, 0
	} else if age = recall.Elapsed(e.kept.sent, now); age >= e.kept.life {
		return nil, 0
	}
	if second := now.Unix(); e.usedAt.Load() != second {
		e.usedAt.Store(second)
	}
	if s.tally.saved.Add(1); e.kept.hits.Load() < enoughHits {
		e.kept.hits.Add(1)
	}
	return e.kept, max(age, 0)
}

// keep stores k with a compact copy of its record, unless its conversation may have been dropped since drops was read.
func (t *table) keep(k *kept, drops uint64) {
	compact, size, err := k.record.Compact()
	if err != nil {
		return
	}
	id := compact.ID
	k.record = compact
	s, counter := t.find(id)
	s.mu.Lock()
	defer s.mu.Unlock()
	if counter.Load() != drops || k.life <= 0 || size > t.budget/2 {
		return
	}
	e := s.entry(id, k.sent)
	s.empty(e)
	e.kept, e.bytes, s.bytes = k, size, s.bytes+size
	s.evict(t.budget, e)
}

func (t *table) uncount(id record.ID) {
	s, _ := t.find(id)
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.entries[keyOf(id)]; e != nil {
		e.reads = 0
	}
}

// Drop implements [recall.Memory].
func (t *table) Drop(id record.ID) {
	s, drops := t.find(id)
	s.mu.Lock()
	defer s.mu.Unlock()
	drops.Add(1)
	if e := s.entries[keyOf(id)]; e != nil && e.kept != nil {
		s.tally.saved.Add(-recallCost)
		s.empty(e)
	}
}

// DropAll implements [recall.Memory]. It keeps the counts of reads, so that what was worth holding still is.
func (t *table) DropAll() {
	for i := range t.stripes {
		s := &t.stripes[i]
		s.mu.Lock()
		for j := range s.drops {
			s.drops[j].Add(1)
		}
		for _, e := range s.entries {
			s.empty(e)
		}
		s.mu.Unlock()
	}
}

// The methods of a stripe need its lock.

func (s *stripe) entry(id record.ID, now time.Time) *entry {
	e := s.entries[keyOf(id)]
	if e == nil {
		if s.entries == nil {
			s.entries = map[key]*entry{}
		}
		e = new(entry)
		s.entries[keyOf(id)] = e
		s.bytes += entryBytes
	}
	e.usedAt.Store(now.Unix())
	return e
}

func (s *stripe) empty(e *entry) {
	if e.kept != nil {
		e.saved += e.kept.hits.Load() - worthHolding
		e.kept, e.bytes, s.bytes = nil, 0, s.bytes-e.bytes
	}
}

func (s *stripe) evict(budget int64, spared *entry) {
	for s.bytes > budget {
		var id key
		var oldest *entry
		seen := 0
		for other, e := range s.entries { // from a random place
			if e != spared && (oldest == nil || e.usedAt.Load() < oldest.usedAt.Load()) {
				id, oldest = other, e
			}
			if seen++; seen == sample {
				break
			}
		}
		s.bytes -= entryBytes + oldest.bytes
		delete(s.entries, id)
	}
}
