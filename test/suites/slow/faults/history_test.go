//go:build unix

package faults

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/history"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func openHistory(t *testing.T, reg *registry.Registry, client redis.UniversalClient) *history.Log {
	t.Helper()
	log := assert.Must(history.New(reg, client, history.Config{}))
	assert.OK(t, log.Enrol(t.Context()))
	return log
}

// endMany ends conversations of new users, each with its ID as the note.
func endMany(t *testing.T, reg *registry.Registry, n int, newUser func() string) (ended []session) {
	t.Helper()
	for range n {
		s := login(t, reg, newUser())
		assert.OK(t, reg.Conversations.End(registry.WithCause(t.Context(), registry.Cause{Note: string(s.ID)}), s.ID))
		ended = append(ended, s)
	}
	return ended
}

// wantEachOnce waits until no logout is left, so the entries are those in the history's own keys.
func wantEachOnce(t *testing.T, d redistest.Deployment, ended []session) {
	t.Helper()
	client := d.NewClient(t)
	reg := open(t, client, registry.Config{})
	awaitNoBacklog(t, reg)
	log := openHistory(t, reg, client)
	for _, s := range ended {
		entries := assert.Must(log.User(t.Context(), s.Identity.UserID))
		if len(entries) != 1 || entries[0].Cause.Note != string(s.ID) || entries[0].Reason != registry.ReasonLogout {
			t.Errorf("the history of %s, who had %s, is %+v", s.Identity.UserID, s.ID, entries)
		}
	}
}

func storesEntry(cmd redis.Cmder) bool { return strings.Contains(cmd.String(), "}:x:h:") }

// A listener dies before or after its writes. Another finishes the logouts, and only then do the
// first one's writes arrive, as after a stall.
func TestHistoryOutlastsAKilledListener(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		client := d.NewClient(t)
		reg := open(t, client, registry.Config{})
		survivor := openHistory(t, reg, client)
		ended := endMany(t, reg, 60, newUser)

		var batches atomic.Int64
		var held sync.WaitGroup
		revived := make(chan struct{})
		dying := aroundSend(func(cmds []redis.Cmder, send func() error) error {
			if !slices.ContainsFunc(cmds, storesEntry) {
				return send()
			}
			held.Add(1)
			defer held.Done()
			if batches.Add(1)%2 == 0 {
				_ = send()
			}
			<-revived
			return send()
		})
		own := d.NewClient(t)
		stop := testenv.Background(t, assert.Must(history.New(open(t, own, registry.Config{OpTimeout: time.Second}), dying.on(d.NewClient(t)), history.Config{})).Run)
		testenv.Eventually(t, "two batches to be under way", func() bool { return batches.Load() >= 2 })
		assert.OK(t, own.Close()) // so it settles nothing
		stop()
		for _, s := range ended { // the end of its leases
			assert.OK(t, client.ZAddXX(t.Context(), keyOf(reg, s.Identity.UserID, "due"), redis.Z{Score: 1, Member: string(s.ID) + s.Identity.UserID}).Err())
		}

		testenv.Background(t, survivor.Run)
		wantEachOnce(t, d, ended)
		close(revived)
		held.Wait()
		wantEachOnce(t, d, ended)
	})
}

func TestHistoryOutlastsLostRepliesAndAMovingSlot(t *testing.T) {
	t.Parallel()
	d := redistest.StartCluster(t, redistest.ClusterConfig{})
	proxy, reg := redistest.StartProxy(t, d), open(t, d.NewClient(t), registry.Config{})
	testenv.Background(t, openHistory(t, reg, proxy.NewClient(t)).Run)
	dropped := proxy.DropReply(func(args []string) bool { return strings.Contains(strings.Join(args, " "), "}:x:h:") }, nil)
	ended := endMany(t, reg, 20, newUser)
	testenv.Receive(t, "a reply to be lost", dropped)

	from, to := d.Masters(t)[0], d.Masters(t)[1]
	var moving []session
	var slots []int
	for range 5 {
		s := login(t, reg, newUserOn(t, reg, from))
		moving, slots = append(moving, s), append(slots, d.SlotOf(t, reg.KeyFor(s.Identity.UserID, "")))
	}
	slices.Sort(slots)
	var ending sync.WaitGroup
	move := d.BeginMove(t, from, to, slices.Compact(slots)...)
	for _, s := range moving {
		ending.Go(func() {
			assert.Check(reg.Conversations.End(registry.WithCause(t.Context(), registry.Cause{Note: string(s.ID)}), s.ID))
		})
	}
	move.Finish(t)
	ending.Wait()
	wantEachOnce(t, d, append(ended, moving...))
}

// The replica has the claim and not the entry. If the listener finished the logout on it, nothing would bring the entry back.
func TestHistoryOutlastsAFailoverBetweenAnEntryAndItsAcknowledgement(t *testing.T) {
	t.Parallel()
	for name, start := range failoverStages {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := start(t)
			reg := open(t, d.NewClient(t), registry.Config{OpTimeout: 5 * time.Second})
			var armed atomic.Bool
			steps := make(chan struct{})
			hook := aroundSend(func(cmds []redis.Cmder, send func() error) error {
				if !slices.ContainsFunc(cmds, storesEntry) || !armed.Swap(false) {
					return send()
				}
				steps <- struct{}{}
				<-steps
				err := send()
				steps <- struct{}{}
				<-steps
				return err
			})
			patient := open(t, d.NewClient(t), registry.Config{OpTimeout: 4 * testenv.Patience})
			opts := d.Options()
			opts.ReadTimeout = time.Second // which bounds its WAIT
			testenv.Background(t, openHistory(t, patient, hook.on(redistest.NewClient(t, opts))).Run)
			onMaster := func() string { return newUserOn(t, reg, d.master) }
			ended := endMany(t, reg, 3, onMaster)
			wantEachOnce(t, d, ended)

			armed.Store(true)
			ended = append(ended, endMany(t, reg, 1, onMaster)...)
			testenv.Receive(t, "the claim", steps)
			d.replica.CatchUp(t, d.master)
			cutOff(t, d.master)
			steps <- struct{}{}
			testenv.Receive(t, "the entry", steps)
			d.master.Kill()
			d.failover(t, d.master)
			steps <- struct{}{}
			wantEachOnce(t, d, ended)
		})
	}
}

func TestAnEndThatIsMadeAgainKeepsItsCause(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	maker := open(t, d.NewClient(t), registry.Config{})
	ended, demoted := login(t, maker, "alice"), member(t, maker, "bob")
	rewind, cause := rewound(t, d), registry.Cause{By: "admin", Note: "why"}
	because := registry.WithCause(t.Context(), cause)
	assert.OK(t, maker.Conversations.End(because, ended.ID), maker.Identities.Register(because, person("bob", "demoted")))
	rewind()

	reader := registry.WithCause(context.Background(), registry.Cause{By: "a reader"})
	got, _ := registry.EndCause(assert.ErrorOf(maker.Conversations.Get(reader, ended.token)))
	assert.Equal(t, "the cause", got, cause)
	events := assert.Must(maker.Conversations.Get(reader, demoted.token)).Trail().Events
	assert.Equal(t, "the change of roles", fmt.Sprint(len(events), events[0].Cause), fmt.Sprint(1, cause))
}

// auditHistory sets the history against the logouts of the default group, once no logout is left.
func (l *load) auditHistory() {
	entries := map[registry.ID][]history.Entry{}
	for _, user := range l.users() {
		for _, e := range assert.Must(l.history.User(l.t.Context(), user)) {
			entries[e.ID] = append(entries[e.ID], e)
		}
	}
	for _, c := range l.calls {
		if c.kind != create || c.err != nil || l.mayBeLost(c.start, c.finish) {
			continue
		}
		got := entries[c.id]
		if len(got) != 1 || !slices.ContainsFunc(l.groups["default"].of(c.id), func(e registry.Ended) bool { return e.Reason == got[0].Reason && e.Cause == got[0].Cause }) {
			l.t.Errorf("conversation %s has the entries %+v, and the logouts %+v", c.id, got, l.groups["default"].of(c.id))
		}
	}
	l.t.Logf("%d entries in the history", len(entries))
}
