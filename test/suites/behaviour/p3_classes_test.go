package behaviour

import (
	"slices"
	"testing"

	"github.com/rollcall/rollcall/registry"
)

func browsers(n int, policy registry.LimitPolicy) registry.Option {
	return registry.WithLimit("browser", n, policy)
}

func TestP3_TwentyLoginsAtOnceLeaveExactlyTheLimitOfTheirClass(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		for name, policy := range policies {
			others := []session{a.login(name), a.login(name, registry.WithLimit("phone", 1, policy))}
			admitted := w.race(20, registry.Config{}, registry.ErrLimit, func(in instance, _ int) (registry.Token, *registry.Conversation, error) {
				return in.Create(w.ctx, user(name), browsers(3, policy))
			})
			equal(w, "logins admitted", len(admitted), map[string]int{"evict": 20, "reject": 3}[name])
			live := slices.DeleteFunc(admitted, func(s session) bool {
				_, err := a.Peek(w.ctx, s.token)
				if err != nil {
					w.endedAs(err, registry.ReasonEvicted)
				}
				return err != nil
			})
			equal(w, "live browsers", len(live), 3)
			equal(w, "the class", a.live(live[0]).Class(), "browser")
			a.lists(name, append(live, others...)...)
		}
	})
}

func TestP3_MaxPerUserAndSingleLoginCapEveryClass(t *testing.T) {
	everywhere(t, func(w *world) {
		evicting, rejecting := w.instance(registry.Config{MaxPerUser: 2}), w.instance(registry.Config{MaxPerUser: 2, OnLimit: registry.Reject})
		plain, first := evicting.login("alice"), evicting.login("alice", browsers(5, registry.Reject))
		w.is(errOf2(rejecting.Create(w.ctx, user("alice"), browsers(5, registry.EvictIdlest))), registry.ErrLimit)
		w.is(errOf2(evicting.Create(w.ctx, user("alice"), browsers(1, registry.Reject))), registry.ErrLimit)
		evicting.lists("alice", plain, first)

		second := rejecting.login("alice", browsers(1, registry.EvictIdlest)) // one eviction serves both limits
		third := evicting.login("alice", browsers(1, registry.EvictIdlest))
		evicting.lists("alice", plain, third)
		evicting.ended(second, registry.ReasonEvicted)
		fourth := evicting.login("alice", browsers(5, registry.Reject))
		evicting.lists("alice", third, fourth)

		single := user("bob")
		single.Subject.SingleLogin = true
		only := evicting.loginAs(single, browsers(1, registry.EvictIdlest))
		w.is(errOf2(evicting.Create(w.ctx, single, browsers(1, registry.EvictIdlest))), registry.ErrLimit)
		w.is(errOf2(evicting.Create(w.ctx, single, registry.WithLimit("phone", 1, registry.EvictIdlest))), registry.ErrLimit)
		evicting.lists("bob", only)
	})
}

func TestP3_OnlyASeatOfTheSameClassIsTakenOver(t *testing.T) {
	everywhere(t, func(w *world) {
		a, one := w.instance(registry.Config{}), browsers(1, registry.Reject)
		reach(a.login("alice", one, idlesSoon).Expires)
		w.ok(a.End(w.ctx, a.login("alice", one).ID))
		plain, first := a.login("alice"), a.login("alice", one)
		w.is(errOf2(a.Create(w.ctx, user("alice"), one, registry.Replacing(plain.ID))), registry.ErrLimit)
		a.lists("alice", plain, a.login("alice", one, registry.Replacing(first.ID)))
	})
}

func TestP3_AClassFollowsThePlanOfEachLogin(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a := w.instance(registry.Config{})
		plain := a.login("alice")
		var all []session
		for range 70 { // more than one script evicts
			all = append(all, a.login("alice", browsers(70, registry.Reject)))
		}
		w.is(errOf2(a.Create(w.ctx, user("alice"), browsers(2, registry.Reject))), registry.ErrLimit)
		a.lists("alice", append(all, plain)...)
		a.lists("alice", plain, all[69], a.login("alice", browsers(2, registry.EvictIdlest)))
	})
}

func TestP3_ACrowdedUserLosesTheIdlestSeatAndNothingThatHoldsNone(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a := w.instance(registry.Config{MaxPerUser: crowd})
		pending, borrowed := a.pending("alice"), a.impersonation(a.login("admin"), "alice")
		seats := a.loginTimes(crowd, "alice")
		var kept []session
		for i := range 5 { // the first three push out plain ones, and the rest their own kind
			kept = append(kept[max(len(kept)-2, 0):], a.login("alice", browsers(3, registry.EvictIdlest)))
			a.lists("alice", slices.Concat(seats[min(i+1, 3):], kept, []session{borrowed})...)
		}
		w.ok(errOf(a.PeekPending(w.ctx, pending.token)))
	})
}

func TestP3_PendingLoginsAndImpersonationsTakeAndEvictNoSeat(t *testing.T) {
	everywhere(t, func(w *world) {
		for name, policy := range policies {
			a, who := w.instance(registry.Config{MaxPerUser: 1, OnLimit: policy}), user(name)
			who.Subject.SingleLogin = policy == registry.Reject
			early := w.issued(a.CreatePending(w.ctx, who))
			before := w.issued(a.Impersonate(w.ctx, a.login(name+" admin").token, who))
			own := a.loginAs(who)
			late := w.issued(a.CreatePending(w.ctx, who))
			after := w.issued(a.Impersonate(w.ctx, a.login(name+" support").token, who))
			a.lists(name, before, own, after)

			_, completed, err := a.try(early).Complete(w.ctx, who)
			if policy == registry.Reject {
				w.is(err, registry.ErrLimit)
				w.is(errOf2(a.Create(w.ctx, who, registry.Replacing(after.ID))), registry.ErrLimit)
				w.ok(errOf(a.PeekPending(w.ctx, early.token)))
				a.lists(name, before, own, after)
			} else {
				w.ok(err)
				a.lists(name, before, session{Conversation: completed}, after)
			}
			w.ok(errOf(a.PeekPending(w.ctx, late.token)))
		}
	})
}
