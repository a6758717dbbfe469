//go:build unix

package faults

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// A command in a script takes a few microseconds. Up to 100 conversations change in one atomic step,
// and any longer job goes in smaller ones.
const mostInAnAtomicStep, mostInABatch = 1300, 500

// effort counts the commands that scripts ran, in all and in the longest script.
type effort struct{ commands, longest int }

func effortOf(tb testing.TB, server *redistest.Server, work func()) (e effort) {
	conn, err := net.Dial("tcp", server.Addr())
	assert.OK(tb, err)
	defer conn.Close()
	assert.OK(tb, assert.ErrorOf(fmt.Fprint(conn, "MONITOR\r\n")))
	lines := bufio.NewReader(conn)
	assert.OK(tb, assert.ErrorOf(lines.ReadString('\n')))
	work()
	assert.OK(tb, server.Admin().Echo(tb.Context(), "the end").Err(), conn.SetDeadline(time.Now().Add(testenv.Patience)))
	for inScript := 0; ; {
		line, err := lines.ReadString('\n')
		assert.OK(tb, err)
		switch {
		case strings.Contains(line, `"the end"`):
			return e
		case strings.Contains(line, " lua] "):
			inScript++
			e = effort{e.commands + 1, max(e.longest, inScript)}
		default:
			inScript = 0
		}
	}
}

func TestWorkGrowsNoFasterThanItsJob(t *testing.T) {
	t.Parallel()
	server, efforts := redistest.Start(t), map[string]effort{}
	// How many times the commands of 100 conversations those of 1,000 may be.
	growth := map[string]int{
		"Register": 11, "RegisterAfterSetIdentity": 11, "RegisterWith100Roles": 11, "EndUser": 11, "EndUserInAClass": 11,
		"LoginAtTheLimit": 2, "LoginAtAClassLimit": 2, "LoginAfterALoweredLimit": 12, "LoginAfterMassExpiry": 12, "LoginAfterALostOrder": 11,
	}
	for _, w := range workloads {
		if most, wanted := growth[w.name]; wanted {
			small := effortOf(t, server, w.prepare(newCrowd(t, server, 100)))
			large := effortOf(t, server, w.prepare(newCrowd(t, server, 1000)))
			t.Logf("%s: %+v, and at ten times the size %+v", w.name, small, large)
			wantAtMost(t, w.name+", commands at ten times the size", large.commands, most*small.commands)
			wantAtMost(t, w.name+", commands in one script", small.longest, mostInAnAtomicStep)
			wantAtMost(t, w.name+", commands in one script at ten times the size", large.longest, mostInABatch)
			efforts[w.name] = large
		}
	}
	assert.Equal(t, "workloads", len(efforts), len(growth))
	for with, without := range map[string]string{"RegisterAfterSetIdentity": "Register", "EndUserInAClass": "EndUser", "LoginAtAClassLimit": "LoginAtTheLimit"} {
		wantAtMost(t, with+", commands beside "+without, efforts[with].commands, efforts[without].commands*3/2)
	}
}

func TestAChangeOfRolesStoresLargeBodiesAFewAtATime(t *testing.T) {
	t.Parallel()
	c, who := newCrowd(t, redistest.Start(t), 12), person("alice", "admin")
	who.Subject.Data = map[string]string{"assertion": strings.Repeat("x", 400<<10)}
	c.fill(who, false)
	before := calls(t, c.server, "evalsha")
	assert.OK(t, c.reg.Identities.Register(t.Context(), person("alice")))
	if scripts := calls(t, c.server, "evalsha") - before; scripts < 4 {
		t.Errorf("%d scripts stored nearly 5 MiB", scripts)
	}
	live, err := c.reg.Conversations.List(t.Context(), "alice")
	assert.OK(t, err)
	assert.Equal(t, "live conversations", len(live), c.n)
	for _, conv := range live {
		assert.Equal(t, "roles", len(conv.Identity.Roles), 0)
	}
}

func TestLogoutsWithManyTagsAreTakenAFewAtATime(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, redistest.Start(t), 64)
	c.fill(person("alice"), false, allTags)
	c.endUser()
	wantAtMost(t, "commands in one script", effortOf(t, c.server, c.logOutAll).longest, 60)
}

func TestALimitEvictsTheIdlestAfterRedisHasLostTheOrder(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		const n = 450
		reg, class := open(t, d.NewClient(t), registry.Config{}), registry.WithLimit("api", n, registry.EvictIdlest)
		plain, idlest := login(t, reg, "alice"), login(t, reg, "alice", class)
		assert.OK(t, measure.Spread(t.Context(), 16, n-2, func(ctx context.Context, _ int) error {
			return errorOf2(reg.Conversations.Create(ctx, person("alice"), class))
		}))
		assert.Equal(t, "orders lost", d.NewClient(t).Del(t.Context(), keyOf(reg, "alice", "o:alice")).Val(), 1)
		login(t, reg, "alice", class) // the order now has this one only
		login(t, reg, "alice", class)
		live, err := reg.Conversations.List(t.Context(), "alice")
		assert.OK(t, err)
		assert.Equal(t, "live conversations", len(live), n+1)
		for id, want := range map[registry.ID]bool{plain.ID: true, idlest.ID: false} {
			assert.Equal(t, "live", slices.ContainsFunc(live, func(c *registry.Conversation) bool { return c.ID == id }), want)
		}
	})
}

func TestALoginOfAUserWithManyConversationsIsOneScript(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	regs := []*registry.Registry{open(t, server.NewClient(t), registry.Config{})}
	loginOften(t, regs, "alice", 1, 40)
	before := calls(t, server, "eval", "evalsha")
	loginOften(t, regs, "alice", 1, 20)
	assert.Equal(t, "scripts", calls(t, server, "eval", "evalsha")-before, 20)
}

func TestAFullServerRefusesALoginThatWouldTakeAnExpiredSeat(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	reg := open(t, server.NewClient(t), registry.Config{MaxPerUser: 2})
	login(t, reg, "alice")
	expiring := login(t, reg, "alice", brief())
	testenv.Eventually(t, "the deadline", func() bool { return server.Admin().Time(t.Context()).Val().After(expiring.Expires) })
	onMasters(t, server, "CONFIG", "SET", "maxmemory", "1")
	if err := errorOf2(reg.Conversations.Create(t.Context(), person("alice"))); err == nil || !strings.Contains(err.Error(), "OOM") {
		t.Errorf("the login gave %v", err)
	}
}
