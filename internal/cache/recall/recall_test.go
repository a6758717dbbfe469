package recall

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unsafe"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/cmd/registry-bench/netsim"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// instance is an Office, and what it has dropped.
type instance struct {
	*Office
	dropped             sync.Map
	wipes, confirmation atomic.Int64
}

func (in *instance) Drop(id record.ID) { in.dropped.Store(id, true) }
func (in *instance) DropAll()          { in.wipes.Add(1) }

func (in *instance) hasDropped(id record.ID) bool {
	_, ok := in.dropped.Load(id)
	return ok
}

func instanceOn(t *testing.T, d redistest.Deployment) *instance {
	l, err := link.New(d.NewClient(t), testenv.Patience)
	assert.OK(t, err)
	in := new(instance)
	in.Office = NewOffice(Config{
		Link: l, Keys: record.NewKeys("test", 0), Retention: time.Hour, OpTimeout: testenv.Patience, Logger: slog.New(slog.DiscardHandler),
		Recalled: func(_ context.Context, confirmed bool, _ time.Duration) {
			if confirmed {
				in.confirmation.Add(1)
			}
		},
	})
	in.Memory = in
	return in
}

func (in *instance) open(t *testing.T) (inbox *Inbox) {
	testenv.Eventually(t, "an inbox", func() bool {
		inbox, _ = in.Open(t.Context())
		return inbox != nil
	})
	return inbox
}

// silentHolder has an inbox that nobody reads.
func (in *instance) silentHolder(t *testing.T, server *redistest.Server) (_ Holder, key string) {
	h := NewHolder(0)
	key = in.inboxKey(h).Name
	assert.OK(t, server.Admin().Do(t.Context(), "xadd", key, "*", confirmField, "").Err())
	return h, key
}

func heldBy(h Holder) []Held {
	return []Held{{ID: record.NewID("alice"), Holders: []Holder{h}, Left: time.Minute}}
}

func TestAHolderHasDroppedWhatItConfirms(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	holder, caller := instanceOn(t, server), instanceOn(t, server)
	testenv.Eventually(t, "a confirmation", func() bool {
		held := heldBy(holder.open(t).Name)
		assert.OK(t, caller.Recall(t.Context(), held))
		confirmed := caller.confirmation.Load() > 0
		if confirmed && !holder.hasDropped(held[0].ID) || !caller.hasDropped(held[0].ID) {
			t.Fatal("the holder or the caller still has the conversation")
		}
		return confirmed
	})
}

// distant is a server at a long round trip.
type distant struct{ *redistest.Server }

func (d distant) NewClient(t testing.TB) redis.UniversalClient {
	opts := d.Options()
	opts.Dialer = (&netsim.Network{RTT: 50 * time.Millisecond}).Dial
	return redistest.NewClient(t, opts)
}

// The link refuses a call that has less time left than a round trip.
func TestAHoldThatIsAboutToLapseFailsNoRecall(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	holder, caller := instanceOn(t, server).open(t).Name, instanceOn(t, distant{server})
	caller.open(t)
	assert.OK(t, caller.Recall(t.Context(), heldBy(holder)))
	var calls sync.WaitGroup
	for i := range 100 {
		calls.Go(func() {
			held := heldBy(holder)
			held[0].Left = time.Duration(2*i) * time.Millisecond
			if err := caller.Recall(t.Context(), held); err != nil {
				t.Errorf("with %v left: %v", held[0].Left, err)
			}
		})
	}
	calls.Wait()
}

func TestAMalformedMessageDropsEverything(t *testing.T) {
	t.Parallel()
	id, sender := string(record.NewID("alice")), string(NewHolder(0))
	for _, message := range []redis.XMessage{
		{},
		{Values: map[string]any{"other": "field"}},
		{Values: map[string]any{recallField: ""}},
		{Values: map[string]any{recallField: sender}},
		{Values: map[string]any{recallField: "nobody ticket " + id}},
		{Values: map[string]any{recallField: sender + sender + " ticket " + id}},
		{Values: map[string]any{recallField: sender + " ticket " + id + " \xff"}},
	} {
		in := &instance{Office: NewOffice(Config{})}
		in.Memory, message.ID = in, "1-1"
		if handled := (&Inbox{office: in.Office}).handle([]redis.XMessage{message}); in.wipes.Load() != 1 || !slices.Equal(handled.ids, []string{"1-1"}) {
			t.Errorf("%q: everything was dropped %d times, and %v handled", message.Values, in.wipes.Load(), handled)
		}
	}
}

func TestRepeatedAndUnknownConfirmationsDoNoHarm(t *testing.T) {
	t.Parallel()
	o := NewOffice(Config{})
	ticket, _ := o.expect()
	other, _ := o.expect()
	o.confirmed(ticket + " unknown  " + ticket)
	if _, waits := o.waiting[other]; !waits || len(o.waiting) != 1 {
		t.Errorf("waiting for %v, want only %s", o.waiting, other)
	}
}

func TestALeaseRunsOutWhileTheMachineIsSuspended(t *testing.T) {
	t.Parallel()
	// No API moves one of a Time's two clocks. Its second word is the monotonic one.
	asked := time.Now()
	woken := asked.Add(time.Hour)
	(*[2]int64)(unsafe.Pointer(&woken))[1] -= int64(time.Hour)
	if woken.Sub(asked) != 0 || woken.Unix() != asked.Unix()+3600 {
		t.Fatal("time.Time has another layout than this test assumes")
	}
	in := &Inbox{Name: NewHolder(time.Second)}
	in.asked.Store(&asked)
	if !in.Leased(asked) || in.Leased(woken) || in.Leased(asked.Add(outwait(in.Name))) {
		t.Error("the lease must hold at first, and neither after a suspension nor once a caller has stopped waiting")
	}
}

func TestAnInstanceWhoseInboxIsRemovedDropsEverythingAndTakesANewName(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	holder := instanceOn(t, server)
	first := holder.open(t)
	key := holder.inboxKey(first.Name).Name
	assert.OK(t, server.Admin().Del(t.Context(), key).Err())
	testenv.Eventually(t, "the closed mark", func() bool { return server.Admin().Get(t.Context(), key).Val() == "closed" })
	if first.Leased(time.Now()) || first.Context().Err() == nil || holder.wipes.Load() == 0 || holder.open(t).Name == first.Name {
		t.Error("something of the first inbox still counts")
	}
}

func TestARecallThatIsTrimmedAwayIsSentAgain(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.StartProxy(t, server)
	caller := instanceOn(t, proxy)
	h, key := caller.silentHolder(t, server)
	proxy.DropReply(redistest.Command("XRANGE"), func() { server.Admin().XTrimMaxLen(t.Context(), key, 0) })
	assert.OK(t, caller.Recall(t.Context(), heldBy(h)))
	// It is cut off if the caller has lost its own inbox, as on a starved machine.
	if n := server.Admin().XLen(t.Context(), key).Val(); n != 1 && server.Admin().Get(t.Context(), key).Val() != "closed" {
		t.Errorf("the inbox has %d messages, want the second recall", n)
	}
}

func TestAHolderThatCannotBeAskedIsWaitedForAndThenMarked(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	caller := instanceOn(t, server)
	for name, damage := range map[string][]any{"missing": {"del"}, "a string": {"set", "x"}, "a hash": {"hset", "x", "y"}} {
		h := NewHolder(0)
		key, began := caller.inboxKey(h).Name, time.Now()
		assert.OK(t, server.Admin().Do(t.Context(), slices.Insert(damage, 1, any(key))...).Err())
		assert.OK(t, caller.Recall(t.Context(), heldBy(h)))
		if took, mark := time.Since(began), server.Admin().Get(t.Context(), key).Val(); took < outwait(h) || mark != "closed" {
			t.Errorf("an inbox that is %s: waited %v, and left %q", name, took, mark)
		}
	}
}

func TestARecallThatCannotBeDeliveredIsAnError(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	caller := instanceOn(t, server)
	server.Kill()
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if err := caller.Recall(ctx, heldBy(NewHolder(0))); !errors.Is(err, link.ErrUnavailable) {
		t.Errorf("got %v, want ErrUnavailable", err)
	}
}

// XREAD waits on a missing key, and PEXPIRE succeeds on any.
func TestTheClosedMarkIsNotTakenForAnEmptyInbox(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	in := &Inbox{Name: NewHolder(time.Second), office: instanceOn(t, server).Office}
	done := make(chan error, 1)
	go func() {
		_, err := in.read(t.Context(), handled{})
		done <- err
	}()
	testenv.Eventually(t, "the read to block", func() bool { return len(done) > 0 || server.Info("blocked_clients") == "1" })
	assert.OK(t, server.Admin().Set(t.Context(), in.office.inboxKey(in.Name).Name, "closed", 0).Err())
	if <-done == nil {
		t.Error("the read would have extended the lease")
	}
}

// A caller has stopped waiting by then, and a failover may have lost its recall since.
func TestAGapBetweenLeasesDropsEverything(t *testing.T) {
	t.Parallel()
	holder := instanceOn(t, redistest.Start(t))
	inbox := holder.open(t)
	testenv.Eventually(t, "everything to be dropped", func() bool {
		inbox.used.Store(true)
		inbox.asked.Store(new(time.Now().Add(-inbox.Name.Lease())))
		return holder.wipes.Load() > 0
	})
}

func TestAnInboxThatAFailoverBringsBackIsRemovedAndWaitedForAgain(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.StartProxy(t, server)
	caller := instanceOn(t, proxy)
	h, key := caller.silentHolder(t, server)
	var back atomic.Pointer[time.Time]
	proxy.DropReply(redistest.Command("GET"), func() {
		server.Admin().Do(t.Context(), "xadd", key, "*", confirmField, "")
		back.Store(new(time.Now()))
	})
	assert.OK(t, caller.cutOff(t.Context(), h))
	if at := back.Load(); at == nil || time.Since(*at) < outwait(h) || server.Admin().Get(t.Context(), key).Val() != "closed" {
		t.Error("the call has returned while the holder may have a lease")
	}
}
