package cache

import (
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/store"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// rig is a Cache on a real server, and one conversation.
type rig struct {
	*testing.T
	*Cache
	id format.ID
}

func newRig(t *testing.T) rig {
	t.Parallel()
	s, err := store.New(redistest.Start(t).NewClient(t), store.Config{Prefix: "test", OpTimeout: testenv.Patience, Logger: slog.New(slog.DiscardHandler)})
	r := rig{T: t, id: format.NewID("alice")}
	r.ok(err)
	r.Cache = New(s, MinBytes)
	_, err = s.Login(t.Context(), store.Login{Limit: store.Limit{N: 1}, Draft: format.Draft{
		ID: r.id, Idle: time.Hour, Lifetime: time.Hour,
		Identity: identity.Identity{UserID: "alice", Roles: []string{"sales"}, Memberships: []identity.Membership{{Type: "member", Group: "north"}}},
	}})
	r.ok(err)
	return r
}

func (r rig) ok(err error) {
	if r.Helper(); err != nil {
		r.Fatal(err)
	}
}

func (r rig) read() *format.Record {
	record, err := r.store.Read(r.Context(), r.id)
	r.ok(err)
	return record
}

func (r rig) miss() { r.Miss(r.id, time.Now()).Found(r.Context(), r.read()) }

// hit reads the conversation until it comes from memory.
func (r rig) hit() (record *format.Record) {
	testenv.Eventually(r, "an answer from memory", func() bool {
		r.miss()
		record = r.Get(r.id, time.Now())
		return record != nil
	})
	return record
}

func (r rig) write(value string) {
	r.ok(r.store.Write(r.Context(), format.Ref{ID: r.id, User: "alice"}, format.Attributes{"note": value}, nil))
}

// asked reports whether the cache has tried to hold anything.
func (r rig) asked() bool { return r.listeningFor.Load() != nil || r.refusedAt.Load() != nil }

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
	if _, held := r.read().Held(); held || r.asked() {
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
		if miss.Found(t.Context(), older); r.table.get(r.id, time.Now()) != nil {
			t.Errorf("a read from before %s is kept", name)
		}
	}
}

func TestARecordIsKeptNoLongerThanItsHoldCountedFromTheSend(t *testing.T) {
	r := newRig(t)
	r.hit()
	r.Miss(r.id, time.Now().Add(-format.LongestHold)).Found(t.Context(), r.read())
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

func TestACallerCannotChangeWhatIsKept(t *testing.T) {
	r := newRig(t)
	record := r.hit()
	who := record.Identity()
	who.Roles[0], who.Memberships[0].Group = "admin", "south"
	record.With(format.Attributes{"note": "mine"})
	if who = record.Identity(); !slices.Equal(who.Roles, []string{"sales"}) || who.Memberships[0].Group != "north" || record.AttributeNames() != nil {
		t.Errorf("the kept record now has %v and %v", who, record.AttributeNames())
	}
}

func TestUnknownIDsTakeNoMemory(t *testing.T) {
	r := newRig(t)
	r.hit()
	for range 1000 {
		id := format.NewID("")
		r.Get(id, time.Now())
		r.Miss(id, time.Now())
		r.Wrote(id)
		r.table.Drop(id)
	}
	if entries, _ := r.table.measure(t); entries > 1 {
		t.Errorf("the table has %d entries for one conversation", entries)
	}
}
