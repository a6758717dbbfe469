package main

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/rollcall/rollcall/cmd/rollcall/acl"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// enrol returns a function that runs the group's listener, whose handler gives result.
func (s *site) enrol(group string, result error) (run func() (stop func())) {
	listener := expiry.Listener{Registry: s.reg, Group: group, Logout: func(context.Context, registry.Ended) error { return result }}
	assert.OK(s.t, listener.Enrol(s.t.Context()))
	return func() func() {
		ctx, cancel := context.WithCancel(s.t.Context())
		var wg sync.WaitGroup
		wg.Go(func() { _ = listener.Run(ctx) })
		s.t.Cleanup(wg.Wait)
		return func() { cancel(); wg.Wait() }
	}
}

// backlogs returns the totals, and then each group, as backlog/failing.
func (s *site) backlogs() string {
	type figures struct {
		Name, State      string
		Backlog, Failing int
		Oldest           float64   `json:"oldest_wait_seconds"`
		LastSeen         time.Time `json:"last_seen"`
		Groups           []figures
	}
	got := decoded[figures](s.run(0, "stats", "--json"))
	text := fmt.Sprintf("%d/%d", got.Backlog, got.Failing)
	for _, g := range got.Groups {
		text += fmt.Sprintf(", %s %s %d/%d", g.Name, g.State, g.Backlog, g.Failing)
		if time.Since(g.LastSeen).Abs() > time.Hour || g.Oldest > got.Oldest || g.Backlog == 0 && g.Oldest > 0 {
			s.t.Errorf("the times of %+v", got)
		}
	}
	return text
}

func TestStatsShowsEachGroupAndRemoveDropsTheLogoutsOfOne(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := newSite(t, server, registry.Config{})
	s.as(acl.MinimalRule("shop"), server)
	runAudit, runBilling := s.enrol("audit", nil), s.enrol("billing", errors.New("the ledger is down"))
	s.enrol("chat", nil)
	s.run(0, "stats").says("Logout backlog 0", "GROUP BACKLOG FAILING STUCK OLDEST LAST SEEN STATE audit 0 0 0 -")
	s.login("alice", registry.WithAttributes(registry.Attr[string]("note").To("private")))
	s.run(0, "revoke", "user", "alice")
	await := func(want string) {
		t.Helper()
		testenv.Eventually(t, want, func() bool { return s.backlogs() == want })
	}
	await("1/0, audit enrolled 1/0, billing enrolled 1/0, chat enrolled 1/0") // in the common queue

	runAudit()
	stopBilling := runBilling()
	await("1/1, audit enrolled 0/0, billing enrolled 1/1, chat enrolled 1/0")
	s.run(0, "stats").says("Logout backlog 1", "Failing 1", "billing 1 1 0", "ago enrolled chat 1 0 0")
	testenv.Eventually(t, "the refusal to remove a group that runs", func() bool {
		p := s.start("remove", "group", "audit")
		<-p.done
		return p.code == exitFailed && p.stderr.Contains("still running")
	})

	s.run(exitUsage, "remove", "group", "chat").says("has 1 logout waiting", "no answer, so nothing was removed")
	s.stdin = "n\n"
	s.run(exitFailed, "remove", "group", "chat").says("nothing was removed")
	s.stdin = "y\n"
	s.run(0, "remove", "group", "chat").says("Removed the group chat, and dropped 1 logout.")

	stopBilling()
	due := server.Admin().Keys(t.Context(), "*:due:billing").Val()[0]
	member := server.Admin().ZRange(t.Context(), due, 0, 0).Val()[0]
	assert.OK(t, server.Admin().Do(t.Context(), "zadd", due, time.Now().Add(time.Hour).UnixMilli(), member).Err()) // its next retry is far off
	assert.OK(t, server.Admin().Do(t.Context(), "del", "shop:{e8a}:sweep:billing").Err())                          // which would last two seconds more
	s.run(0, "remove", "group", "billing", "--yes", "--json").says(`{"dropped":1}`)
	await("0/0, audit enrolled 0/0, billing removed 0/0, chat removed 0/0")
	for _, key := range server.Admin().Keys(t.Context(), "*:c:*").Val() {
		if server.Admin().HExists(t.Context(), key, "anote").Val() {
			t.Error("the data has outlasted the last group")
		}
	}

	s.run(exitNotFound, "remove", "group", "biling").says("no group biling")
	s.run(exitNotFound, "remove", "group", "biling", "--yes").says("no group biling")
	for _, name := range []string{"", "Billing", "redis://:hunter2@host"} {
		s.run(exitUsage, "remove", "group", name).says("a group's name")
	}
}
