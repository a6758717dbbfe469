package behaviour

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func failing(context.Context, registry.Ended) error { return errors.New("the service is down") }

func TestP1_EachGroupGetsEveryEndOnceWithItsData(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a, b := w.pair(registry.Config{})
		groups := []*logouts{
			w.group("", a, expiry.Listener{}),
			w.group("billing", a, expiry.Listener{}).add(b, expiry.Listener{}),
			w.group("chat", b, expiry.Listener{}),
		}
		data := registry.WithAttributes(note.To("private"))
		ended, expired := a.loginMany(w.scaled(60), data, registry.WithTags("tenant")), a.loginMany(w.scaled(20), data, idlesSoon)
		w.ok(together(len(ended), func(i int) error { return b.End(w.ctx, ended[i].ID) })...)
		for _, g := range groups {
			for _, e := range append(g.once(registry.ReasonLogout, ended...), g.once(registry.ReasonIdle, expired...)...) {
				holds(w, e.Conversation, note, "private")
				equal(w, "the attempt", e.Attempt, 1)
			}
		}
		w.lacks("Redis", w.dump(), "private", "user")
	})
}

func TestP1_AGroupThatFailsOrIsDownDelaysNoOtherAndMissesNothing(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a := w.instance(registry.Config{})
		var mended atomic.Bool
		w.group("", a, expiry.Listener{}).stop()
		w.group("absent", a, expiry.Listener{}).stop()
		broken := w.group("broken", a, expiry.Listener{Logout: func(ctx context.Context, e registry.Ended) error {
			if !mended.Load() {
				return failing(ctx, e)
			}
			return nil
		}})
		sound := w.group("sound", a, expiry.Listener{})

		s := a.login("alice", registry.WithAttributes(note.To("private")))
		w.ok(a.End(w.ctx, s.ID))
		equal(w, "the sound group's attempt", sound.once(registry.ReasonLogout, s)[0].Attempt, 1)
		testenv.Eventually(w, "a retry", func() bool { return len(broken.soFar(s)) > 1 })
		mended.Store(true)
		broken.settle(s)
		equal(w, "the copies of the data", strings.Count(w.dump(), "private"), 1)

		for _, name := range []string{"absent", ""} {
			e := w.group(name, a, expiry.Listener{}).once(registry.ReasonLogout, s)[0]
			holds(w, e.Conversation, note, "private")
			equal(w, "the attempt", e.Attempt, 1)
		}
		equal(w, "the sound group's logouts", len(sound.soFar(s)), 1)
		w.lacks("Redis", w.dump(), "private", "alice")
	})
}

func TestP1_AGroupGetsTheEndsThatFollowItsEnrolmentAtOnce(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a := w.instance(registry.Config{})
		first := w.group("first", a, expiry.Listener{})
		before, after := a.login("alice"), a.login("bob")
		w.ok(a.End(w.ctx, before.ID))
		first.once(registry.ReasonLogout, before)

		w.ok((&expiry.Listener{Registry: a.reg, Group: "second", Logout: failing}).Enrol(w.ctx), a.End(w.ctx, after.ID))
		first.once(registry.ReasonLogout, after)
		second := w.group("second", a, expiry.Listener{})
		second.once(registry.ReasonLogout, after)
		equal(w, "the logouts from before its time", len(second.soFar(before)), 0)
	})
}

func TestP1_AGroupKeepsItsRetriesWhenASecondOneStarts(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a := w.instance(registry.Config{})
		s := a.login("alice")
		w.ok(a.End(w.ctx, s.ID))
		first := w.group("zeta", a, expiry.Listener{Logout: failing})
		testenv.Eventually(w, "an attempt", func() bool { return len(first.soFar(s)) > 0 })
		first.stop()
		reach(time.Now().Add(time.Millisecond))

		equal(w, "the new group's attempt", w.group("alpha", a, expiry.Listener{}).once(registry.ReasonLogout, s)[0].Attempt, 1)
		equal(w, "the old group's attempt", w.group("zeta", a, expiry.Listener{}).once(registry.ReasonLogout, s)[0].Attempt, len(first.soFar(s))+1)
	})
}

func TestP7_NamedGroupsLeaveNothingForTheDefaultOne(t *testing.T) {
	for _, names := range [][]string{{"billing"}, {"billing", "chat"}} {
		t.Run(fmt.Sprint(len(names)), func(t *testing.T) {
			on(t, []backend{mini, server}, func(w *world) {
				a := w.instance(registry.Config{})
				var groups []*logouts
				for _, name := range names {
					groups = append(groups, w.group(name, a, expiry.Listener{}))
				}
				s := a.login("alice", idlesSoon, registry.WithTags("tenant"))
				for _, g := range groups {
					g.once(registry.ReasonIdle, s)
				}
				equal(w, "the queues and indexes", len(w.keys("*:due*"))+len(w.keys("*:queue*"))+len(w.keys("*:tags")), 0)
			})
		})
	}
}

func TestP7_AGroupThatIsGoneLapsesAndItsDropsAreLogged(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a := w.instance(registry.Config{Retention: stall / 2})
		staying := w.group("staying", a, expiry.Listener{})
		s := a.login("alice")
		w.group("gone", a, expiry.Listener{}).stop()
		gone := &expiry.Listener{Registry: a.reg, Group: "gone", Logout: failing}
		w.ok(gone.Enrol(w.ctx), a.End(w.ctx, s.ID))
		testenv.Eventually(w, "the end to be shared", func() bool { // before the group lapses, however long that takes
			w.ok(gone.Enrol(w.ctx))
			return len(staying.soFar(s)) > 0
		})
		staying.settle(s)

		testenv.Eventually(w, "all keys but the heartbeat and the roster to go", func() bool {
			return len(w.keys("*")) <= 2 && !strings.Contains(w.dump(), "gone")
		})
		equal(w, "the drop was logged", w.log.Contains("a group that has lapsed"), true)
		later := a.login("bob")
		w.ok(a.End(w.ctx, later.ID))
		staying.settle(later)
		staying.stop()
		testenv.Eventually(w, "all keys but the roster to go", func() bool { return len(w.keys("*")) == len(w.keys("*}:groups")) })
	})
}

func TestABadGroupOrOneTooManyIsRefusedWithItsCause(t *testing.T) {
	on(t, []backend{mini, server}, func(w *world) {
		a := w.instance(registry.Config{})
		of := func(group string) *expiry.Listener {
			return &expiry.Listener{Registry: a.reg, Group: group, Logout: failing}
		}
		for _, name := range []string{"Billing", "a b", "a}", "a\n", strings.Repeat("a", 65)} {
			if err := of(name).Run(w.ctx); err == nil || !strings.Contains(err.Error(), "Listener.Group") {
				w.Errorf("the group %q gave %v", name, err)
			}
		}
		for i := range 64 {
			w.ok(of(fmt.Sprint(i)).Enrol(w.ctx))
		}
		w.is(of("more").Run(w.ctx), registry.ErrTooLarge)
		w.ok(of("63").Enrol(w.ctx))
	})
}
