package behaviour

import (
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// indexSizes counts the entries of all tag indexes, and the fields of all identity hashes.
func TestP7_TagsClassesAndRepeatsLeaveNothingBehind(t *testing.T) {
	everywhere(t, func(w *world) {
		a, brief := w.instance(registry.Config{}), w.instance(registry.Config{Retention: time.Second})
		acme, phone := registry.WithTags("acme", "eu"), registry.WithLimit("phone", 1, registry.EvictIdlest)
		stays := a.login("alice", acme) // so that neither index can just be dropped whole
		entries, fields := w.indexSizes()

		evicted, lost := a.login("alice", acme, phone), a.login("alice", acme)
		admin := a.login("admin")
		completed := w.issued(a.try(a.pending("alice", acme)).Complete(w.ctx, user("alice"), phone))
		ending := []session{
			evicted, lost, admin, completed, a.pending("alice", acme), a.impersonation(admin, "alice", acme),
			w.issued(a.SetIdentity(w.ctx, a.login("alice", acme).token, user("alice"), registry.WithTags("globex"))),
			w.issued(a.Reauthenticate(w.ctx, a.loginAs(withTicket("alice", "private")).token, fullUser("alice"), registry.WithMethods("private"))),
		}
		w.ok(w.raw.Del(w.ctx, w.hashOf(lost.ID)).Err(), errOf(a.EndUser(w.ctx, "alice", stays.ID)), a.End(w.ctx, admin.ID))
		ending = append(ending, a.login("alice", acme, phone, idlesSoon), a.pending("alice", diesSoon))
		logouts := w.listen(a)
		logouts.settle(ending...)
		logouts.stop()
		entriesNow, fieldsNow := w.indexSizes()
		equal(w, "entries and fields", []int64{entriesNow, fieldsNow}, []int64{entries, fields})
		w.lacks("Redis", w.dump(), "private", "globex")

		for _, key := range w.keys("*") {
			w.ok(w.raw.Del(w.ctx, key).Err())
		}
		brief.login("alice", acme, phone, sameForm)
		brief.impersonation(brief.login("admin"), "alice", acme)
		p := brief.pending("alice", acme)
		s := w.issued(brief.try(p).Complete(w.ctx, user("alice")))
		w.ok(errOf2(brief.Reauthenticate(w.ctx, s.token, user("alice"))), errOf(brief.EndAll(w.ctx)))
		logouts = w.listen(brief)
		testenv.Eventually(w, "all keys but the heartbeat and the roster to go", func() bool { return len(w.keys("*")) <= 2 })
		logouts.stop()
		testenv.Eventually(w, "all keys but the roster to go", func() bool { return len(w.keys("*")) == len(w.keys("*}:groups")) })
	})
}

func TestP7_TheIndexesStayBoundedWhenNoListenerEverRuns(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		const perRound, pendingLimit = 16, 16
		a := w.instance(registry.Config{Retention: soon})
		a.login("alice") // keeps her identity hash
		for range 3 {
			for range perRound {
				a.pending("alice", registry.WithTags("acme"), diesSoon)
			}
			if entries, fields := w.indexSizes(); entries > 3*perRound || fields > pendingLimit+4 {
				w.Fatalf("%d entries and %d fields, though all but %d logins are past the retention", entries, fields, perRound)
			}
			reach(time.Now().Add(2*soon + time.Millisecond))
		}
	})
}
