package behaviour

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
)

var policies = map[string]registry.LimitPolicy{"evict": registry.EvictIdlest, "reject": registry.Reject}

// spring-security 12867
func TestP3_FiftyLoginsAtOnceLeaveExactlyTheLimit(t *testing.T) {
	everywhere(t, func(w *world) {
		for name, policy := range policies {
			for _, limit := range []int{1, 3} {
				cfg := registry.Config{MaxPerUser: limit, OnLimit: policy}
				instances := []instance{w.instance(cfg), w.instance(cfg), w.instance(cfg)}
				who := user(fmt.Sprint(name, limit))
				sessions := make([]session, w.scaled(50))
				var live, evicted []session
				for i, err := range together(len(sessions), func(i int) (err error) {
					sessions[i].token, sessions[i].Conversation, err = instances[i%3].Create(w.ctx, who)
					return err
				}) {
					if policy == registry.Reject && errors.Is(err, registry.ErrLimit) {
						continue
					}
					w.ok(err)
					if _, err := instances[0].Get(w.ctx, sessions[i].token); err == nil {
						live = append(live, sessions[i])
					} else {
						w.endedAs(err, registry.ReasonEvicted)
						evicted = append(evicted, sessions[i])
					}
				}
				equal(w, "live under "+name, len(live), limit)
				equal(w, "some were evicted under "+name, len(evicted) > 0, policy == registry.EvictIdlest)
				instances[1].lists(who.UserID, live...)
				logouts := w.listen(instances[2])
				logouts.once(registry.ReasonEvicted, evicted...)
				logouts.stop()
			}
		}
	})
}

func TestP3_TheConversationUsedLongestAgoIsEvicted(t *testing.T) {
	everywhere(t, func(w *world) {
		const idle = 20 * time.Second
		a := w.instance(registry.Config{MaxPerUser: 3, IdleTimeout: idle})
		first, second, third := a.login("alice"), a.login("alice"), a.login("alice")
		reach(first.Created.Add(idle / 20))
		w.ok(errOf(a.Get(w.ctx, first.token)))
		fourth := a.login("alice")
		a.ended(second, registry.ReasonEvicted)
		a.lists("alice", first, third, fourth)
	})
}

func TestP3_AnExpiredConversationHoldsNoSeatBeforeAListenerSeesIt(t *testing.T) {
	everywhere(t, func(w *world) {
		var expired []session
		for name, policy := range policies {
			a := w.instance(registry.Config{MaxPerUser: 2, OnLimit: policy})
			kept, short := a.login(name), a.login(name, idlesSoon)
			reach(short.Expires)
			a.lists(name, kept, a.login(name))
			expired = append(expired, short)
		}
		w.listen(w.instance(registry.Config{})).once(registry.ReasonIdle, expired...)
	})
}

func TestP3_LoggingInAgainNeedsNoSecondSeat(t *testing.T) {
	everywhere(t, func(w *world) {
		for name, policy := range policies {
			a := w.instance(registry.Config{MaxPerUser: 2, OnLimit: policy})
			idlest, old := a.login(name), a.login(name)
			again := a.login(name, registry.Replacing(old.ID), registry.WithKey(name))
			a.ended(old, registry.ReasonReplaced)
			a.lists(name, idlest, again)

			sameKey := a.login(name, registry.WithKey(name))
			a.ended(again, registry.ReasonReplaced)
			a.lists(name, idlest, sameKey)
		}
	})
}

func TestP3_ARefusedLoginChangesNothing(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{MaxPerUser: 1, OnLimit: registry.Reject})
		a.login("alice")
		bob, visitor := a.login("bob", registry.WithKey("ticket")), a.visit()
		before := w.dump()
		for _, opt := range []registry.Option{nil, registry.Replacing(bob.ID), registry.Replacing(visitor.ID), registry.WithKey("ticket")} {
			w.is(errOf2(a.Create(w.ctx, fullUser("alice"), opt)), registry.ErrLimit)
		}
		equal(w, "what Redis holds", w.dump(), before)
	})
}

func TestP3_SingleLoginIsRefusedBesideAnyOtherConversation(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		single := user("alice")
		single.Subject.SingleLogin = true
		first := a.loginAs(single)
		w.is(errOf2(b.Create(w.ctx, single)), registry.ErrLimit)
		second := b.loginAs(single, registry.Replacing(first.ID))
		equal(w, "identity", a.live(second).Identity, single)
		w.ok(a.End(w.ctx, second.ID))
		b.lists("alice", b.loginAs(single))
	})
}

func TestP3_ALoweredLimitHoldsFromTheNextLogin(t *testing.T) {
	everywhere(t, func(w *world) {
		before, after := w.instance(registry.Config{}), w.instance(registry.Config{MaxPerUser: 2})
		var newest session
		for range w.scaled(150) {
			newest = before.login("alice")
		}
		rejecting := w.instance(registry.Config{MaxPerUser: 2, OnLimit: registry.Reject})
		w.is(errOf2(rejecting.Create(w.ctx, user("alice"))), registry.ErrLimit)
		newest = rejecting.login("alice", registry.Replacing(newest.ID)) // which takes no further seat
		after.lists("alice", newest, after.login("alice"))
	})
}

func TestP3_AKeyHasOneLiveConversationHoweverManyRegisterIt(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		for round := range w.scaled(10) {
			key := fmt.Sprint("ticket", round)
			made := make([]*registry.Conversation, 9)
			w.ok(together(len(made), func(i int) (err error) {
				made[i], err = []instance{a, b}[i%2].Register(w.ctx, key, user(fmt.Sprint("user", i%3)))
				return err
			})...)
			holder, err := a.Lookup(w.ctx, key)
			w.ok(err)
			for _, c := range made {
				if c.ID != holder.ID {
					w.is(errOf(a.PeekID(w.ctx, c.ID)), registry.ErrNotFound)
				}
			}
		}
	})
}

func TestP3_CallsThatRaceToFindOrRegisterAKeyShareOneConversation(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{MaxPerUser: 1, OnLimit: registry.Reject})
		found := make([]session, 10)
		w.ok(together(len(found), func(i int) (err error) {
			found[i].Conversation, err = []instance{a, b}[i%2].LookupOrRegister(w.ctx, "ticket", user("alice"))
			return err
		})...)
		for _, s := range found {
			a.lists("alice", s)
		}
		c, err := a.LookupOrRegister(w.ctx, "ticket", user("bob"))
		w.ok(err)
		equal(w, "the key's new user", c.Identity.UserID, "bob")
		a.lists("alice")
	})
}
