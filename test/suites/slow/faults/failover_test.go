//go:build unix

package faults

import (
	"slices"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// crash kills master while the load goes on. Only what came after the moment up
// to which the replica is known to be complete may be lost.
func (l *load) crash(master, replica *redistest.Server) {
	l.t.Helper()
	replica.CatchUp(l.t, master) // which may take a full sync
	complete := time.Now()
	replica.CatchUp(l.t, master)
	master.Kill()
	l.unreplicated = append(l.unreplicated, span{complete, time.Now()})
}

// The loads that have a history run alone. Their listeners can take all of this process's time, and starve other tests.
func TestSentinelFailoverUnderLoad(t *testing.T) {
	d := redistest.StartSentinel(t, redistest.SentinelConfig{})
	l := startLoad(t, d, terms{outage: true, groups: 3, history: true})
	alarms := startAlarmProbe(t, d)
	master, replica := d.Nodes()[0], d.Nodes()[1]
	repeat(t, func() {
		l.crash(master, replica)
		master, replica = d.Failover(t, master), master
		l.resumed()
		alarms.ringOn(master)
		if *long > 0 {
			replica.Restart(t)
			follow(t, replica, master.Addr())
		}
	})
	l.finish()
}

func TestClusterFailoverUnderLoad(t *testing.T) {
	d := redistest.StartCluster(t, redistest.ClusterConfig{Replicas: 1})
	l := startLoad(t, d, terms{outage: true, history: true})
	alarms := startAlarmProbe(t, d)
	repeat(t, func() {
		// In good order: the old master stays up, and its subscriptions go silent.
		heir := d.Failover(t, d.MasterOfSlot(t, 16000))
		l.resumed()
		alarms.ringOn(heir)

		// By a crash, of the master that also carries the news of ends.
		master := d.MasterOfSlot(t, 0)
		l.crash(master, d.Replicas(master)[0])
		heir = d.Failover(t, master)
		l.resumed()
		alarms.ringOn(heir)
		if *long > 0 {
			master.Restart(t)
			master.CatchUp(t, heir)
			d.Settle(t)
		}
	})
	l.finish()
}

// A frozen master closes no connection, so nothing tells its clients to leave.
func TestWorkLeavesAFrozenMaster(t *testing.T) {
	type failing interface {
		redistest.Deployment
		Failover(testing.TB, *redistest.Server) *redistest.Server
	}
	t.Parallel()
	for name, start := range map[string]func(*testing.T) (d failing, master, replica *redistest.Server){
		"sentinel": func(t *testing.T) (failing, *redistest.Server, *redistest.Server) {
			d := redistest.StartSentinel(t, redistest.SentinelConfig{})
			return d, d.Nodes()[0], d.Nodes()[1]
		},
		"cluster": func(t *testing.T) (failing, *redistest.Server, *redistest.Server) {
			d := redistest.StartCluster(t, redistest.ClusterConfig{Replicas: 1})
			master := d.MasterOfSlot(t, 0)
			return d, master, d.Replicas(master)[0]
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d, master, replica := start(t)
			alarms := startAlarmProbe(t, d)
			reg := open(t, d.NewClient(t), registry.Config{OpTimeout: 2 * time.Second})
			s := login(t, open(t, d.NewClient(t), registry.Config{}), newUserOn(t, reg, master))
			testenv.Eventually(t, "a read from the old master", func() bool {
				c, err := reg.Conversations.Get(t.Context(), s.token)
				s.Conversation = c
				return err == nil
			})
			watch, cancel := reg.Conversations.Watch(t.Context(), s.Conversation)
			defer cancel()
			awaitWatching(t, reg, master)
			replica.CatchUp(t, master)

			master.Pause(t)
			heir := d.Failover(t, master)
			testenv.Eventually(t, "a read from the new master", func() bool { return assert.ErrorOf(reg.Conversations.Get(t.Context(), s.token)) == nil })
			testenv.Eventually(t, "an end on the new master", func() bool { return reg.Conversations.End(t.Context(), s.ID) == nil })
			awaitEnd(t, watch, registry.ReasonLogout)
			alarms.ringOn(heir)
		})
	}
}

func awaitWatching(t *testing.T, reg *registry.Registry, master *redistest.Server) {
	t.Helper()
	testenv.Eventually(t, "the watch to subscribe", func() bool { return subscribers(t, master, keysOf(reg).Ends) > 0 })
}

// After a planned failover the old master answers pings until the sentinels
// demote it. Here they never can, so a watch has to leave by itself.
func TestWatchFollowsAPlannedSentinelFailover(t *testing.T) {
	t.Parallel()
	d := redistest.StartSentinel(t, redistest.SentinelConfig{})
	old, reg := d.Master(t), open(t, d.NewClient(t), registry.Config{})
	s := login(t, reg, "alice")
	watch, cancel := reg.Conversations.Watch(t.Context(), s.Conversation)
	defer cancel()
	awaitWatching(t, reg, old)
	d.Nodes()[1].CatchUp(t, old)
	assert.OK(t, old.Admin().Do(t.Context(), "ACL", "SETUSER", "default", "-slaveof", "-replicaof").Err())

	d.Failover(t, old)
	assert.OK(t, open(t, d.NewClient(t), registry.Config{}).Conversations.End(t.Context(), s.ID))
	awaitEnd(t, watch, registry.ReasonLogout)
}

func TestAddedMasterAndReshardUnderLoad(t *testing.T) {
	d := redistest.StartCluster(t, redistest.ClusterConfig{})
	l := startLoad(t, d, terms{history: true})
	alarms := startAlarmProbe(t, d)

	// A third of each master's slots, which is a third of all.
	founders := d.Masters(t)
	added := d.AddMaster(t)
	thirds := map[*redistest.Server][]int{}
	for _, master := range founders {
		slots := d.Slots(t, master)
		thirds[master] = slots[:len(slots)/3+1]
	}
	if !slices.ContainsFunc(l.users(), func(user string) bool {
		return slices.Contains(thirds[founders[1]], d.SlotOf(t, keyOf(l.instances[0], user, "due")))
	}) {
		t.Fatal("the slots to be moved hold no user of the load")
	}
	moved := false
	repeat(t, func() {
		for master, slots := range thirds {
			if moved {
				d.MoveSlots(t, added, master, slots[1:]...) // a master without slots would become a replica
				d.MoveSlots(t, master, added, slots[1:]...)
			} else {
				d.MoveSlots(t, master, added, slots...)
			}
		}
		moved = true
		l.resumed()
		alarms.ringOn(added)
	})
	l.finish()
}

// Redis lists a crashed master, with no slots, until an operator removes it.
func TestWalksPassOverAMasterThatWasReplaced(t *testing.T) {
	t.Parallel()
	d := redistest.StartCluster(t, redistest.ClusterConfig{Replicas: 1})
	master, reg := d.MasterOfSlot(t, 0), open(t, d.NewClient(t), registry.Config{})
	login(t, reg, newUserOn(t, reg, master))
	d.Replicas(master)[0].CatchUp(t, master)
	master.Kill()
	d.Failover(t, master)

	found := 0
	for _, err := range reg.Conversations.All(t.Context()) {
		assert.OK(t, err)
		found++
	}
	assert.Equal(t, "conversations found", found, 1)
	ended, err := reg.Conversations.EndAll(t.Context())
	assert.OK(t, err)
	assert.Equal(t, "conversations ended", ended, 1)
}
