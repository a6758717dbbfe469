package cache

import (
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

// measure adds up the entries, and checks each stripe's own count against them.
func (t *table) measure(test *testing.T) (entries int, bytes int64) {
	for i := range t.stripes {
		s, sum := &t.stripes[i], int64(0)
		s.mu.RLock()
		for _, e := range s.entries {
			if sum += entryBytes; e.kept != nil {
				_, size, _ := e.kept.record.Compact()
				sum += size
			}
		}
		if entries, bytes = entries+len(s.entries), bytes+sum; sum != s.bytes {
			test.Errorf("a stripe counts %d bytes, and has %d", s.bytes, sum)
		}
		s.mu.RUnlock()
	}
	return entries, bytes
}

func recordOf(size int) *record.Record {
	draft := record.Draft{ID: record.NewID("alice"), Idle: time.Hour, Lifetime: time.Hour, Attributes: record.Attributes{"note": strings.Repeat("x", size)}}
	return draft.Stored(1)
}

func TestEvictionKeepsToTheBudgetAndSparesWhatIsInUse(t *testing.T) {
	t.Parallel()
	table, now := newTable(MinBytes), time.Unix(1, 0)
	keep := func(r *record.Record) {
		table.keep(&kept{record: r, sent: now, life: time.Minute}, table.drops(r.Ref().ID))
	}
	hot := recordOf(100)
	keep(hot)
	for i := range 5000 {
		if kept, _ := table.use(hot.Ref().ID, nil, now.Add(time.Second)); kept == nil {
			t.Fatalf("the record in use was evicted after %d others", i)
		}
		r := recordOf(1 + i%2000)
		switch keep(r); i % 4 {
		case 0:
			keep(r)
		case 1:
			table.Drop(r.Ref().ID)
		case 2:
			table.count(r.Ref().ID, 0, now, time.Minute)
		}
	}
	if _, bytes := table.measure(t); bytes > MinBytes || bytes < MinBytes/2 {
		t.Errorf("the table has %d bytes, want most of %d", bytes, MinBytes)
	}
	table.DropAll()
	if entries, bytes := table.measure(t); bytes != int64(entries)*entryBytes {
		t.Errorf("%d entries still have %d bytes", entries, bytes)
	}
}
