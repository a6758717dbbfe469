package cache

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/cache/recall"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// rig is a Cache on a real server, and one conversation.
type rig struct {
	*testing.T
	*Cache
	id record.ID
}

func newRig(t *testing.T) rig {
	t.Parallel()
	s, err := store.New(redistest.Start(t).NewClient(t), store.Config{Prefix: "test", OpTimeout: testenv.Patience, Logger: slog.New(slog.DiscardHandler)})
	r := rig{T: t, id: record.NewID("alice")}
	r.ok(err)
	r.Cache = New(s, MinBytes)
	l := store.Login{Draft: record.Draft{ID: r.id, Idle: time.Hour, Lifetime: time.Hour}, Terms: store.Terms{Limits: []store.Limit{{Pool: store.AllLogins, N: 1}}}}
	l.User = "alice"
	l.Grant.Rights, _ = record.PackRights(identity.Identity{})
	_, err = s.Login(t.Context(), &l)
	r.ok(err)
	return r
}

func (r rig) ok(err error) {
	if r.Helper(); err != nil {
		r.Fatal(err)
	}
}

func (r rig) read() *record.Record {
	record, err := r.store.Read(r.Context(), r.id)
	r.ok(err)
	return record
}

func (r rig) miss() { r.Miss(r.id, time.Now()).Found(r.Context(), r.read()) }

// hit reads the conversation until it comes from memory.
func (r rig) hit() (record *record.Record) {
	testenv.Eventually(r, "an answer from memory", func() bool {
		r.miss()
		record = r.Get(r.id, time.Now())
		return record != nil
	})
	return record
}

func (r rig) write(value string) {
	r.ok(r.store.Write(r.Context(), record.Ref{ID: r.id, User: "alice"}, record.Attributes{"note": value}, nil))
}

// asked reports whether the cache has tried to hold anything.
func (r rig) asked() bool { return r.feed.Load() != nil || r.refusedAt.Load() != nil }

func TestOnlyReadsOfOneStateLeadToAHold(t *testing.T) {
	r := newRig(t)
	for _, value := range []string{"a", "b", "c"} {
		r.write(value)
		for range worthHolding - 1 {
			r.miss()
		}
	}
	r.Wrote(r.id)
	for range worthHolding - 1 {
		r.miss()
	}
	if _, held := recall.HeldAt(&r.read().Head); held || r.asked() {
		t.Fatal("a conversation that keeps being written is held")
	}
	if r.miss(); !r.asked() {
		t.Error("one more read has not led to a hold")
	}
}

func TestARecordThatIsTooLargeIsNotHeld(t *testing.T) {
	r := newRig(t)
	r.write(strings.Repeat("x", int(r.table.budget/2)))
	for range 2 * worthHolding {
		r.miss()
	}
	if r.asked() {
		t.Error("changes would wait for a holder that keeps nothing")
	}
}

func TestAReplyThatARecallHasOvertakenIsNotKept(t *testing.T) {
	r := newRig(t)
	for name, recall := range map[string]func(){"a change": func() { r.write("new") }, "a loss of everything": r.table.DropAll} {
		r.hit()
		miss, older := r.Miss(r.id, time.Now()), r.read()
		recall()
		if miss.Found(t.Context(), older); r.table.has(r.id) {
			t.Errorf("a read from before %s is kept", name)
		}
	}
}

// It may be the repeat of one that was cut short. No script runs, so nothing is published.
func TestAnUpdateThatChangesNothingRecalls(t *testing.T) {
	r := newRig(t)
	r.hit()
	_, err := r.store.Update(testenv.Context(t), r.id, func(*record.Record, *store.Edit) error { return nil })
	if r.ok(err); r.table.has(r.id) {
		t.Error("the holder still has the conversation")
	}
}

func TestARecordIsKeptNoLongerThanItsHoldCountedFromTheSend(t *testing.T) {
	r := newRig(t)
	r.hit()
	r.Miss(r.id, time.Now().Add(-recall.LongHold*time.Minute)).Found(t.Context(), r.read())
	if r.Get(r.id, time.Now()) != nil {
		t.Error("a reply that took longer than the hold is used")
	}
}

func TestNothingIsAnsweredPastTheLease(t *testing.T) {
	r := newRig(t)
	r.hit()
	if r.Get(r.id, time.Now().Add(20*time.Second)) != nil {
		t.Error("the hold alone has allowed an answer")
	}
}

func TestUnknownIDsTakeNoMemory(t *testing.T) {
	r := newRig(t)
	r.hit()
	for range 1000 {
		id := record.NewID("")
		r.Get(id, time.Now())
		r.Miss(id, time.Now())
		r.Wrote(id)
		r.table.Drop(id)
	}
	if entries, _ := r.table.measure(t); entries > 1 {
		t.Errorf("the table has %d entries for one conversation", entries)
	}
}
