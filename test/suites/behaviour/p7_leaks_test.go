package behaviour

import (
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestP7_NothingIsLeftOnceAllHaveEndedAndRetentionHasPassed(t *testing.T) {
	everywhere(t, func(w *world) {
		// A listener that comes later than this finds no record, and so leaves its key's
		// pointer to expire when the conversation would have.
		const retention = 2 * stall
		a := w.instance(registry.Config{MaxPerUser: 1, Retention: retention})
		brief := w.instance(registry.Config{Lifetime: soon, Retention: time.Second})
		logouts := w.listen(a)
		w.ok(brief.reg.Identities.Register(w.ctx, user("never logs in")))
		reach(a.visit(idlesSoon, registry.WithKey("basket")).Expires)
		a.login("buyer", registry.Replacing(a.visit().ID))
		rotated := a.login("alice")
		w.ok(note.Set(w.ctx, rotated.Conversation, "written"), errOf(a.Rotate(w.ctx, rotated.token, time.Hour)))
		for _, e := range endings { // the last ends whatever the others leave
			w.ok(e.end(a, e.start(a)))
		}

		defer func() {
			if w.Failed() {
				w.Logf("left in Redis:\n%s", w.dump())
			}
		}()
		testenv.Eventually(w, "all keys but the heartbeat and the roster to go", func() bool { return len(w.keys("*")) <= 2 })
		logouts.stop()
		testenv.Eventually(w, "all keys but the roster to go", func() bool { return len(w.keys("*")) == len(w.keys("*}:groups")) })
	})
}

func TestP7_ALogoutRemovesTheUsersDataAtOnce(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		s := a.loginAs(fullUser("alice"), registry.WithAttributes(note.To("private")), registry.WithDevice(registry.Device{Name: "phone"}))
		visitor := a.visit(registry.WithAttributes(note.To("private")))
		w.ok(a.End(w.ctx, s.ID), a.End(w.ctx, visitor.ID))
		w.listen(a).once(registry.ReasonLogout, s)
		w.lacks("Redis", w.dump(), "alice", "private", "phone", "/sales")
	})
}

func TestP7_StorageStaysBoundedWhenNoListenerEverRuns(t *testing.T) {
	everywhere(t, func(w *world) {
		const perRound, retention = 5, soon
		a := w.instance(registry.Config{MaxPerUser: 2, Retention: retention, IdleTimeout: soon})
		for range 4 {
			for range perRound {
				a.login("alice")
			}
			if n := len(w.awaitingLogout()); n > perRound {
				w.Fatalf("%d logouts wait, though all but %d are past the retention", n, perRound)
			}
			reach(time.Now().Add(soon + retention + time.Millisecond))
		}
		equal(w, "the drops were logged", w.log.Contains("dropped logouts"), true)
		testenv.Eventually(w, "all but the shard's queue to go", func() bool { return len(w.keys("*")) <= 2 })
	})
}
