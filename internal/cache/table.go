package cache

import (
	"hash/maphash"
	"strings"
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
}

type stripe struct {
	mu      sync.RWMutex
	entries map[record.ID]*entry
	bytes   int64
	// drops counts the calls of Drop, for IDs that hash alike.
	drops [16]atomic.Uint64
}

// entry is a conversation that a token has opened here.
type entry struct {
	kept   *kept // or nil
	bytes  int64
	usedAt atomic.Int64 // in Unix seconds
	// The last reads found the same fingerprint so many times, starting at since.
	fingerprint uint64
	since       time.Time
	reads       int
	// saved is the reads that the last hold has saved Redis, less its costs.
	saved int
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

func (t *table) fits(r *record.Record) bool { return r.Footprint() <= t.budget/2 }

func (t *table) drops(id record.ID) uint64 {
	_, drops := t.find(id)
	return drops.Load()
}

func (t *table) get(id record.ID, now time.Time) *kept {
	s, _ := t.find(id)
	s.mu.RLock()
	defer s.mu.RUnlock()
	e := s.entries[id]
	if e == nil {
		return nil
	}
	if second := now.Unix(); e.usedAt.Load() != second {
		e.usedAt.Store(second)
	}
	return e.kept
}

// keep stores k, unless its conversation may have been dropped since drops was read.
func (t *table) keep(k *kept, drops uint64) {
	id, size := k.record.Ref().ID, k.record.Footprint()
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

// count notes a read from Redis of a conversation that this instance does not hold, and
// reports whether it should, as enough have come within that time.
// If the last hold paid, the next needs no more proof.
func (t *table) count(id record.ID, fingerprint uint64, now time.Time, within time.Duration) (hold, paid bool) {
	s, _ := t.find(id)
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.entry(id, now)
	s.empty(e)
	if e.fingerprint != fingerprint || e.reads == 0 || now.Sub(e.since) > within {
		e.fingerprint, e.reads, e.since = fingerprint, 0, now
	}
	e.reads++
	paid, e.saved = e.saved > 0, 0
	if hold = paid || e.reads >= worthHolding; hold {
		e.reads = 0
	}
	s.evict(t.budget, e)
	return hold, paid
}

func (t *table) uncount(id record.ID) {
	s, _ := t.find(id)
	s.mu.Lock()
	defer s.mu.Unlock()
	if e := s.entries[id]; e != nil {
		e.reads = 0
	}
}

// Drop implements [recall.Memory].
func (t *table) Drop(id record.ID) {
	s, drops := t.find(id)
	s.mu.Lock()
	defer s.mu.Unlock()
	drops.Add(1)
	if e := s.entries[id]; e != nil {
		s.empty(e)
	}
}

// DropAll implements [recall.Memory].
func (t *table) DropAll() {
	for i := range t.stripes {
		s := &t.stripes[i]
		s.mu.Lock()
		for j := range s.drops {
			s.drops[j].Add(1)
		}
		s.entries, s.bytes = nil, 0
		s.mu.Unlock()
	}
}

// The methods of a stripe need its lock.

func (s *stripe) entry(id record.ID, now time.Time) *entry {
	e := s.entries[id]
	if e == nil {
		if s.entries == nil {
			s.entries = map[record.ID]*entry{}
		}
		e = new(entry)
		s.entries[record.ID(strings.Clone(string(id)))] = e
		s.bytes += entryBytes
	}
	e.usedAt.Store(now.Unix())
	return e
}

func (s *stripe) empty(e *entry) {
	if e.kept != nil {
		e.saved += int(e.kept.hits.Load()) - worthHolding
		e.kept, e.bytes, s.bytes = nil, 0, s.bytes-e.bytes
	}
}

func (s *stripe) evict(budget int64, spared *entry) {
	for s.bytes > budget {
		var id record.ID
		var oldest *entry
		seen := 0
		for key, e := range s.entries { // from a random place
			if e != spared && (oldest == nil || e.usedAt.Load() < oldest.usedAt.Load()) {
				id, oldest = key, e
			}
			if seen++; seen == sample {
				break
			}
		}
		s.bytes -= entryBytes + oldest.bytes
		delete(s.entries, id)
	}
}
