package cache

import (
	"hash/maphash"
	"testing"
	"time"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

// traffic reads conversations through a table as a Cache does, on a clock of its own.
type traffic struct {
	*table
	now     time.Time
	records []*record.Record
	states  map[record.ID]uint64
	heldTo  map[record.ID]time.Time
}

func (tr *traffic) read(r *record.Record) (hit, hold bool) {
	if kept, _ := tr.use(r.ID, nil, tr.now); kept != nil {
		return true, false
	} else if left := tr.heldTo[r.ID].Sub(tr.now); left > 0 {
		tr.keep(keptOf(r, tr.now, left), tr.drops(r.ID))
	} else if hold, _ = tr.count(r.ID, tr.states[r.ID], tr.now, time.Minute); hold {
		tr.heldTo[r.ID] = tr.now.Add(time.Minute)
	}
	return false, hold
}

func keptOf(r *record.Record, sent time.Time, life time.Duration) *kept {
	return &kept{record: r, sent: sent, life: life}
}

// run reads each conversation once a second for two minutes, and changes it after every so many reads.
func (tr *traffic) run(changeEvery int) (hits, holds int) {
	for second := 1; second <= 120; second++ {
		tr.now = tr.now.Add(time.Second)
		for _, r := range tr.records {
			if hit, hold := tr.read(r); hit {
				hits++
			} else if hold {
				holds++
			}
			if second%changeEvery == 0 {
				tr.states[r.ID]++
				tr.Drop(r.ID)
			}
		}
	}
	return hits, holds
}

func TestTheCacheTakesNothingWhileThatDoesNotPayAndResumesOnceItWould(t *testing.T) {
	t.Parallel()
	tr := &traffic{table: newTable(64 << 20), now: time.Unix(1, 0), states: map[record.ID]uint64{}, heldTo: map[record.ID]time.Time{}}
	for range 100 {
		tr.records = append(tr.records, recordOf(100))
	}
	_, holds := tr.run(5)
	assert.Equal(t, "it tries at first", holds > 0, true)
	_, holds = tr.run(5)
	assert.Equal(t, "holds while every fifth read is followed by a change", holds, 0)

	hot, taken := recordOf(100), false
	for range surelyWorthHolding {
		_, taken = tr.read(hot)
	}
	assert.Equal(t, "a conversation that is read very often is still held", taken, true)

	tr.run(30) // too few reads of one state for that exception
	if hits, _ := tr.run(30); hits < 100*120*3/4 {
		t.Errorf("%d hits of 12,000 reads, with a change after every 30", hits)
	}
}

// It recalls nothing, so it must not count against caching.
func TestARenewalIsNoChangeOfState(t *testing.T) {
	t.Parallel()
	r, seed := recordOf(100), maphash.MakeSeed()
	assert.Equal(t, "the fingerprint after a renewal", r.Renewed(60_000).Fingerprint(seed), r.Fingerprint(seed))
	assert.Equal(t, "a write changes it", r.With(record.Attributes{"note": "other"}).Fingerprint(seed) != r.Fingerprint(seed), true)
}
