package recall

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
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
	return instanceOf(t, d.NewClient(t))
}

func instanceOf(t *testing.T, client redis.UniversalClient) *instance {
	l, err := link.New(client, testenv.Patience)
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
	inbox.Need(time.Now(), linger)
	return inbox
}

// silentHolder has an inbox that nobody reads, and a lease that has just begun.
func (in *instance) silentHolder(t *testing.T) (_ *Inbox, inbox, lease string) {
	silent := &Inbox{Name: NewHolder(0), office: in.Office}
	assert.OK(t, in.Link.Write(t.Context(), silent.key(), silent.extension(silent.Name.term(), silent.ttl(), true)...))
	return silent, silent.key().Name, in.keyOf(silent.Name, record.InboxLease).Name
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

func TestAnInboxThatGetsNothingKeepsItsLease(t *testing.T) {
	t.Parallel()
	holder := instanceOn(t, redistest.Start(t))
	testenv.Eventually(t, "a lease to outlast its first term", func() bool {
		in := holder.open(t)
		link.Sleep(in.Context(), in.Name.Lease())
		return in.Leased(time.Now())
	})
}

func TestAShortLeaseIsKeptOnAnIdleServer(t *testing.T) {
	t.Parallel()
	for _, hz := range []string{"10", "1"} {
		holder := instanceOn(t, redistest.Start(t, "--hz", hz))
		holder.OpTimeout = 200 * time.Millisecond
		since := time.Now()
		testenv.Eventually(t, "five leases with no gap at hz "+hz, func() bool {
			in, now := holder.open(t), time.Now()
			if !in.Leased(now) {
				since = now
			}
			return now.Sub(since) > 5*in.Name.Lease()
		})
	}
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
		if handled := (&Inbox{office: in.Office}).handle([]redis.XMessage{message}); in.wipes.Load() != 1 || !slices.Equal(handled, []string{"1-1"}) {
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
	in.lease.Store(&lease{asked: asked})
	if !in.Leased(asked) || in.Leased(woken) || in.Leased(asked.Add(in.Name.term())) {
		t.Error("the lease must hold at first, and neither after a suspension nor once a caller has stopped waiting")
	}
}

func TestAnInstanceWhoseInboxIsRemovedDropsEverythingAndTakesANewName(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	holder := instanceOn(t, server)
	first := holder.open(t)
	assert.OK(t, server.Admin().Del(t.Context(), first.key().Name).Err())
	testenv.Eventually(t, "the inbox to close", func() bool { return first.Context().Err() != nil })
	if first.Leased(time.Now()) || holder.wipes.Load() == 0 || holder.open(t).Name == first.Name {
		t.Error("something of the first inbox still counts")
	}
}

// recalledBy returns Redis's clock, in milliseconds, once a recall from h has returned.
func (in *instance) recalledBy(t *testing.T, server *redistest.Server, h Holder) int64 {
	assert.OK(t, in.Recall(t.Context(), heldBy(h)))
	return server.Admin().Time(t.Context()).Val().UnixMilli()
}

func endOf(t *testing.T, server *redistest.Server, lease string) int64 {
	return record.Split(server.Admin().Get(t.Context(), lease).Val()).Number()
}

func TestASilentHolderIsWaitedForOnce(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	caller := instanceOn(t, server)
	silent, inbox, lease := caller.silentHolder(t)
	end := endOf(t, server, lease)
	assert.Equal(t, "the lease is over", end > 0 && caller.recalledBy(t, server, silent.Name) >= end, true)
	left, _, err := instanceOn(t, server).post(t.Context(), silent.Name, "", confirmField, "")
	assert.OK(t, err)
	assert.Equal(t, "what another caller has to wait", left, 0)
	assert.Equal(t, "messages that wait for it", server.Admin().XLen(t.Context(), inbox).Val(), 3)
}

func TestAHolderWhoseLeaseIsInDoubtIsCutOffAndWaitedForInFull(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	caller := instanceOn(t, server)
	for name, damage := range map[string]func(lease string) [][]any{
		"missing":              func(k string) [][]any { return [][]any{{"del", k}} },
		"malformed":            func(k string) [][]any { return [][]any{{"set", k, "1e9 x"}} },
		"a hash":               func(k string) [][]any { return [][]any{{"del", k}, {"hset", k, "x", "y"}} },
		"far ahead":            func(k string) [][]any { return [][]any{{"set", k, strings.Repeat("9", 400) + " "}} },
		"from a former master": func(k string) [][]any { return [][]any{{"set", k, "1 abc"}} },
	} {
		silent, inbox, lease := caller.silentHolder(t)
		for _, command := range damage(lease) {
			assert.OK(t, server.Admin().Do(t.Context(), command...).Err())
		}
		began := server.Admin().Time(t.Context()).Val().UnixMilli()
		took := record.Duration(caller.recalledBy(t, server, silent.Name) - began)
		if took < silent.Name.term() || server.Admin().Exists(t.Context(), inbox).Val() != 0 {
			t.Errorf("a record that is %s: waited %v, or left the inbox", name, took)
		}
	}
}

func TestAHolderThatClosesItsInboxIsNotWaitedFor(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	holder := instanceOn(t, server)
	in := &Inbox{Name: NewHolder(time.Second), office: holder.Office, end: func() {}}
	assert.OK(t, errors.Join(holder.Link.Write(t.Context(), in.key(), in.extension(time.Hour, in.ttl(), true)...), server.Admin().ConfigSet(t.Context(), "maxmemory", "1").Err()))
	server.Admin().Persist(t.Context(), in.key().Name)
	in.lease.Store(&lease{replaced: make(chan struct{})})
	in.close()
	left, _, err := holder.post(t.Context(), in.Name, "")
	assert.OK(t, err)
	assert.Equal(t, "what is left of its lease", left, 0)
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

// changeHistory makes the server look like another master.
func changeHistory(t *testing.T, server *redistest.Server) {
	for _, command := range [][]any{{"replicaof", "127.0.0.1", 1}, {"replicaof", "no", "one"}} {
		if err := server.Admin().Do(t.Context(), command...).Err(); err != nil {
			t.Error(err)
		}
	}
}

// lapse ends the lease as a stall does, and waits for the next.
func (in *Inbox) lapse(t *testing.T) {
	testenv.Eventually(t, "the lease to be put back", func() bool {
		old := in.lease.Load()
		return in.lease.CompareAndSwap(old, &lease{old.asked.Add(-time.Hour), old.replaced})
	})
	testenv.Eventually(t, "the next lease", func() bool { in.Need(time.Now(), linger); return in.Leased(time.Now()) })
}

func TestAGapBetweenLeasesDropsEverythingOnlyIfAFailoverMayHaveLostARecall(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	holder := instanceOn(t, server)
	inbox := holder.open(t)
	inbox.lapse(t)
	assert.Equal(t, "losses of everything on the same master", holder.wipes.Load(), 0)

	changeHistory(t, server)
	testenv.Eventually(t, "a loss of everything on another master", func() bool { return holder.wipes.Load() > 0 })
	assert.OK(t, inbox.Context().Err())

	assert.OK(t, server.Admin().Do(t.Context(), "acl", "setuser", "default", "-info").Err())
	for range 2 { // which cover the change to an unknown history
		inbox.lapse(t)
	}
	before := holder.wipes.Load()
	testenv.Eventually(t, "a loss of everything on a master that does not say", func() bool { inbox.lapse(t); return holder.wipes.Load() > before })
}

// A failover loses the recall, and then the removal of the inbox, so the holder goes on unaware.
func TestAHolderThatExtendsItsLeaseWithoutConfirmingIsWaitedForAgain(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	client := server.NewClient(t)
	caller, other := instanceOf(t, client), instanceOn(t, server)
	silent, _, lease := other.silentHolder(t)
	var posts atomic.Int64
	client.AddHook(beforeScript(func() {
		if posts.Add(1) <= 3 {
			changeHistory(t, server)
			if err := other.Link.Write(t.Context(), silent.key(), silent.extension(silent.Name.term(), silent.ttl(), true)...); err != nil {
				t.Error(err)
			}
		}
	}))
	over := caller.recalledBy(t, server, silent.Name)
	if over < endOf(t, server, lease) || posts.Load() == 0 {
		t.Errorf("after %d posts, the call has returned while the holder may have a lease", posts.Load())
	}
}

// beforeScript is a hook that runs before each pipeline that starts with EVALSHA.
type beforeScript func()

func (beforeScript) DialHook(next redis.DialHook) redis.DialHook          { return next }
func (beforeScript) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (f beforeScript) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		if cmds[0].Name() == "evalsha" {
			f()
		}
		return next(ctx, cmds)
	}
}
