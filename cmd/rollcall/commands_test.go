package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/cmd/rollcall/acl"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestAShiftOnCall(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T) redistest.Deployment{
		"single":   func(t *testing.T) redistest.Deployment { return redistest.Start(t) },
		"sentinel": func(t *testing.T) redistest.Deployment { return redistest.StartSentinel(t, redistest.SentinelConfig{}) },
		"cluster":  func(t *testing.T) redistest.Deployment { return redistest.StartCluster(t, redistest.ClusterConfig{}) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := start(t)
			s := newSite(t, d, registry.Config{IdleTimeout: 100 * time.Hour, Lifetime: 200 * time.Hour})
			s.as(decoded[[]string](s.run(0, "acl", "--json")), d.Masters(t)...)
			shift(t, s)
			tenants(t, s)
		})
	}
}

func shift(t *testing.T, s *site) {
	type row struct{ ID, User string }
	laptop, first := s.login("alice", registry.WithDevice(registry.Device{Name: "laptop", Address: "192.0.2.7"}))
	phone, _ := s.login("alice")
	tablet, kept := s.login("alice")
	for i := range 30 {
		s.login(fmt.Sprint("user", i))
	}
	visitor, _, err := s.reg.Conversations.CreateAnonymous(t.Context())
	assert.OK(t, err)
	id := string(first.ID)

	rows := decoded[[]row](s.run(0, "list", "conversations", "--json"))
	if len(rows) != 34 || rows[0].User != "" || !slices.Contains(rows[1:4], row{id, "alice"}) {
		t.Errorf("listed %v", rows)
	}
	if n := len(decoded[[]row](s.run(0, "list", "identities", "--json"))); n != 31 {
		t.Errorf("listed %d identities, want 31", n)
	}
	if n := len(decoded[[]row](s.run(0, "list", "conversations", "--json", "--limit", "5").says("there are more"))); n != 5 {
		t.Errorf("--limit 5 listed %d", n)
	}
	s.run(0, "list", "conversations", "--user", "alice").says(id+" alice", "4d03h 192.0.2.7 laptop").lacks("user1")
	s.run(0, "list", "identities").says("alice users member:/staff")
	s.run(0, "show", "conversation", id).says("State live", "User alice", "Roles users", "(in 4d03h)")
	s.run(0, "show", "identity", "alice").says("Conversations 3", id)
	s.run(exitNotFound, "show", "identity", "nobody")

	watch := s.start("watch", "--user", "alice", "--count", "3").await("watching")
	s.run(0, "revoke", "conversation", id).says("Revoked 1 conversation of alice")
	s.run(0, "revoke", "conversation", id).says("already ended")
	s.run(exitNotFound, "show", "conversation", id).says("ended (revoked)")
	s.run(exitNotFound, "revoke", "user", "Alice")
	if s.live(laptop) || !s.live(phone) {
		t.Error("revoking one conversation did not end just that one")
	}
	s.run(0, "revoke", "user", "alice", "--except", string(kept.ID), "--json").says(`{"revoked":1}`)
	if s.live(phone) || !s.live(tablet) {
		t.Error("--except did not leave just that conversation")
	}
	s.run(0, "stats").says("Live conversations 31 Logout backlog 2", "Failing 0")
	s.run(0, "revoke", "everyone", "--yes").says("Revoked 32 conversations")
	if s.live(tablet) || s.live(visitor) {
		t.Error("a conversation outlived the revocation of everyone")
	}
	watch.exits(0).says("revoked "+id+" alice", "revoked "+string(kept.ID)).lacks("user1", "GAP")

	logouts := s.listen(nil)
	testenv.Eventually(t, "every logout", func() bool { return logouts.Count("reason=revoked") == 33 })
}

func TestRevokingEveryoneAsksFirst(t *testing.T) {
	t.Parallel()
	s := newSite(t, redistest.Start(t, "--requirepass", "hunter2"), registry.Config{})
	token, _ := s.login("alice")
	for answer, code := range map[string]int{"": exitUsage, "\n": exitFailed, "no\n": exitFailed, "yesterday\n": exitFailed} {
		s.stdin = answer
		s.run(code, "revoke", "everyone").says("1 conversation of", `"shop"`, "127.0.0.1", "nothing was revoked")
	}
	if !s.live(token) {
		t.Fatal("it revoked without a yes")
	}
	s.stdin = "Yes\r\n"
	if s.run(0, "revoke", "everyone"); s.live(token) {
		t.Error("it did not revoke after a yes")
	}
}

func TestRevokeCanWaitForReplicas(t *testing.T) {
	t.Parallel()
	master := redistest.Start(t)
	s := newSite(t, master, registry.Config{})
	s.login("alice")
	s.login("bob")
	s.run(exitFailed, "revoke", "user", "alice", "--wait-replicas", "1", "--timeout", "2s").says("1 replica did not confirm")
	master.StartReplica(t)
	s.run(0, "revoke", "user", "bob", "--wait-replicas", "1", "--timeout", "30s")
}

func TestAWrongPrefixDoesNotLookHealthy(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := newSite(t, server, registry.Config{})
	_, c := s.login("alice")
	for _, command := range []string{
		"revoke user alice", "revoke everyone --yes", "revoke everyone", "revoke conversation " + string(c.ID), "stats --json",
		"list conversations --json", "list conversations --user alice", "list identities", "show identity alice",
	} {
		p := s.run(exitNotFound, append(strings.Fields(command), "--prefix", "shpo")...).says(`"shpo"`, `in use here: ["shop"]`)
		if p.stdout.String() != "" {
			t.Errorf("%s printed an answer: %s", command, &p.stdout)
		}
	}
	s.start("watch", "--prefix", "shpo").await(`in use here: ["shop"]`)
	s.run(exitNotFound, "stats", "--redis", server.URL()+"/3").says("other databases that hold keys: 0")

	assert.OK(t, s.reg.Conversations.End(t.Context(), c.ID))
	s.listen(nil)
	testenv.Eventually(t, "an empty, healthy system", func() bool {
		p := s.start("stats", "--json")
		<-p.done
		return p.code == 0 && p.stdout.Contains(`"live":0,"backlog":0`)
	})
	s.run(0, "list", "conversations", "--json").says("[]")
}

func TestStatsShowsFailingLogouts(t *testing.T) {
	t.Parallel()
	s := newSite(t, redistest.Start(t), registry.Config{})
	s.login("alice")
	s.login("bob", registry.WithTimeouts(time.Millisecond, time.Hour))
	s.listen(errors.New("the directory is down"))
	type stats struct {
		Live, Backlog, Failing int
		Oldest                 float64 `json:"oldest_wait_seconds"`
	}
	testenv.Eventually(t, "the failure to show", func() bool {
		got := decoded[stats](s.run(0, "stats", "--json"))
		return got.Live == 1 && got.Backlog == 1 && got.Failing == 1 && got.Oldest > 0
	})
}

func TestUnreadableRecordsAreReportedBesideTheRest(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := newSite(t, server, registry.Config{})
	_, sound := s.login("alice")
	for _, header := range []string{"rubbish", "4 from the future"} {
		_, c := s.login("alice")
		key := server.Admin().Keys(t.Context(), "*:c:"+string(c.ID)).Val()[0]
		assert.OK(t, server.Admin().HSet(t.Context(), key, "m", header).Err())
		s.run(exitFailed, "show", "conversation", string(c.ID)).says(string(c.ID))
	}
	for _, command := range []string{"list conversations", "list conversations --user alice", "show identity alice"} {
		s.run(exitIncomplete, strings.Fields(command)...).says(string(sound.ID), "damaged", "newer release", "left out 2 records")
	}
	s.run(exitIncomplete, "revoke", "user", "alice").says("revoked 2", "newer release")
}

func TestForgetRemovesAKeptIdentity(t *testing.T) {
	t.Parallel()
	s := newSite(t, redistest.Start(t), registry.Config{})
	assert.OK(t, s.reg.Identities.Register(t.Context(), identity.Identity{UserID: "alice"}))
	s.run(0, "revoke", "user", "alice")
	s.run(0, "show", "identity", "alice").says("Conversations 0")
	s.run(0, "revoke", "user", "alice", "--forget")
	s.run(exitNotFound, "show", "identity", "alice")
}

func TestAHungRedisIsNoEmptyAnswer(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "--requirepass", "hunter2")
	s := newSite(t, server, registry.Config{})
	server.Pause(t)
	for _, command := range []string{"stats", "list conversations", "revoke user alice", "watch"} {
		if p := s.run(exitFailed, append(strings.Fields(command), "--json", "--timeout", "100ms")...); p.stdout.String() != "" {
			t.Errorf("%s printed an answer: %s", command, &p.stdout)
		}
	}
	p := s.start("stats", "--timeout", "2s")
	p.interrupt()
	p.exits(exitInterrupted)
}

type fullDisk struct{}

func (fullDisk) Write([]byte) (int, error) { return 0, errors.New("no space left") }

func TestAFailedWriteIsAFailure(t *testing.T) {
	if code := run(t.Context(), []string{"acl"}, new(site).getenv, nil, fullDisk{}, io.Discard); code != exitFailed {
		t.Errorf("exit code %d", code)
	}
}

func TestALongWalkShowsProgressAndAFailedOneNothing(t *testing.T) {
	var stderr testenv.Log
	a := &app{console: &console{w: &stderr, interval: time.Millisecond}}
	broken := errors.New("connection lost")
	views, err := gather(a, func(yield func(int, error) bool) {
		yield(1, nil)
		yield(2, nil)
		testenv.Eventually(t, "progress", func() bool { return stderr.Contains("found: 2 after") })
		yield(0, broken)
	}, 0, func(n int) int { return n })
	if views != nil || !errors.Is(err, broken) {
		t.Errorf("got %v, %v", views, err)
	}
}

func TestWatchLeavesTheEventsToTheListenerAndOwnsUpToGaps(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	proxy := redistest.StartProxy(t, server)
	s := newSite(t, server, registry.Config{})
	s.url = proxy.URL()
	logouts := s.listen(nil)
	plain, json := s.start("watch").await("watching"), s.start("watch", "--json").await("watching")
	_, c := s.login("alice", registry.WithTimeouts(50*time.Millisecond, time.Hour))
	plain.await(string(c.ID)).says("idle " + string(c.ID) + " alice")
	json.await(fmt.Sprintf(`"id":%q,"user":"alice","reason":"idle"`, c.ID))
	testenv.Eventually(t, "the logout", func() bool { return logouts.Contains(string(c.ID)) })

	proxy.Blackhole()
	plain.await("GAP")
	json.await(`"event":"gap"`)
	proxy.Heal()
	plain.await("RESUMED")
	json.await(`"event":"resumed"`)
	_, c = s.login("bob")
	assert.OK(t, s.reg.Conversations.End(t.Context(), c.ID))
	plain.await(string(c.ID)).interrupt()
	plain.exits(0)
}

func TestWatchFailsWithoutTheRightToSubscribe(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := newSite(t, server, registry.Config{})
	s.as(acl.MinimalRule("shop"), server)
	s.run(exitFailed, "watch").says("cannot subscribe", "NOPERM")
}

func TestItWorksAfterAClusterFailover(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t, redistest.ClusterConfig{Replicas: 1})
	s := newSite(t, cluster, registry.Config{})
	for i := range 20 {
		s.login(fmt.Sprint("user", i))
	}
	master := cluster.Masters(t)[0]
	cluster.Replicas(master)[0].CatchUp(t, master)
	master.Kill()
	promoted := cluster.Failover(t, master)
	for range 10 { // the client tries the nodes in a random order
		s.run(0, "stats").says("Live conversations 20")
	}
	s.run(0, "revoke", "everyone", "--yes").says("Revoked 20")
	s.run(exitUnhealthy, "doctor").says("master "+promoted.Addr(), master.Addr()+" WARN reachable", "every slot has a master")
}

func TestItWorksOverTLS(t *testing.T) {
	t.Parallel()
	server := redistest.StartTLS(t)
	s := newSite(t, server, registry.Config{})
	s.login("alice")
	s.run(exitUnhealthy, "doctor").says("FAIL reachable", "certificate")
	s.url += "?ca_file=" + server.CAFile()
	s.run(0, "doctor").says("ok rights")
	s.run(0, "list", "identities").says("alice")
}
