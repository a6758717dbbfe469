package behaviour

import (
	"slices"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
)

// crowd is more seats than a script reads for itself.
const crowd = 40

func (in instance) loginTimes(n int, userID string) (sessions []session) {
	in.w.Helper()
	for range n {
		sessions = append(sessions, in.login(userID))
	}
	return sessions
}

func TestP8_ACrowdedUserStillLosesExactlyTheIdlest(t *testing.T) {
	everywhere(t, func(w *world) {
		const idle = 60 * time.Second
		a, b := w.pair(registry.Config{MaxPerUser: crowd, IdleTimeout: idle})
		seats := a.loginTimes(crowd, "alice") // idlest first
		evict := func(in instance, opts ...registry.Option) {
			w.Helper()
			seats = append(seats, in.login("alice", opts...))
			in.ended(seats[0], registry.ReasonEvicted)
			seats = seats[1:]
		}
		evict(a)

		reach(seats[2].Created.Add(idle / 20))
		w.ok(errOf(b.Get(w.ctx, seats[0].token)), errOf(b.Get(w.ctx, seats[2].token)), b.End(w.ctx, seats[3].ID))
		seats = slices.Concat(seats[1:2], seats[4:], []session{seats[0], seats[2], a.login("alice")})
		a.lists("alice", seats...)
		evict(b)
		evict(a)

		// One that has expired gives up its seat, though it is the newest.
		evict(b, idlesSoon)
		reach(seats[crowd-1].Expires)
		seats[crowd-1] = a.login("alice")
		a.lists("alice", seats...)

		seats = append(seats[1:], b.login("alice", registry.Replacing(seats[0].ID)))
		for i := range 2 * crowd { // past the end of any list of them
			evict([]instance{a, b}[i%3%2])
		}
		b.lists("alice", seats...)
	})
}

func TestP8_ACrowdedUserIsRejectedOnlyWhileEverySeatIsLive(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{MaxPerUser: crowd, OnLimit: registry.Reject})
		seats := a.loginTimes(crowd, "alice")
		for _, in := range []instance{a, b, a} {
			w.is(errOf2(in.Create(w.ctx, user("alice"))), registry.ErrLimit)
		}
		w.ok(b.End(w.ctx, seats[7].ID))
		reach(b.login("alice", idlesSoon).Expires)
		seats[7] = a.login("alice")
		w.is(errOf2(a.Create(w.ctx, user("alice"))), registry.ErrLimit)
		w.is(errOf2(w.instance(registry.Config{MaxPerUser: 2, OnLimit: registry.Reject}).Create(w.ctx, user("alice"))), registry.ErrLimit)
		b.lists("alice", seats...)
	})
}

func TestP8_LoginsAtOnceOfACrowdedUserEvictTheOldestAndNoMore(t *testing.T) {
	everywhere(t, func(w *world) {
		limit, burst := max(w.scaled(300), crowd), w.scaled(200)
		var instances []instance
		for range 8 {
			instances = append(instances, w.instance(registry.Config{MaxPerUser: limit}))
		}
		old, fresh := instances[0].loginTimes(limit, "alice"), make([]session, burst)
		w.ok(together(burst, func(i int) (err error) {
			fresh[i].token, fresh[i].Conversation, err = instances[i%8].Create(w.ctx, user("alice"))
			return err
		})...)
		instances[0].lists("alice", slices.Concat(fresh, old[burst:])...)
		w.listen(instances[1]).once(registry.ReasonEvicted, old[:burst]...)
	})
}

func TestP8_TheFirstLoginAfterALimitWasLoweredLeavesTheNewest(t *testing.T) {
	everywhere(t, func(w *world) {
		before := w.instance(registry.Config{MaxPerUser: 10_000})
		seats := before.loginTimes(max(w.scaled(1500), 200), "alice")
		after := w.instance(registry.Config{MaxPerUser: crowd})
		newest := after.login("alice", registry.Replacing(seats[0].ID))
		after.ended(seats[0], registry.ReasonReplaced)
		after.ended(seats[1], registry.ReasonEvicted)
		after.lists("alice", append(seats[len(seats)-crowd+1:], newest)...)
	})
}

func TestP8_AUserWithOverAThousandSeatsIsRevokedWhole(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a := w.instance(registry.Config{MaxPerUser: 10_000})
		seats := a.loginTimes(1100, "alice")
		w.ok(a.reg.Identities.Register(w.ctx, fullUser("alice")))
		equal(w, "the roles", a.live(seats[1099]).Identity.Roles, fullUser("alice").Roles)
		n, err := a.EndUser(w.ctx, "alice", seats[5].ID)
		w.ok(err)
		equal(w, "ended", n, 1099)
		a.lists("alice", seats[5])

		w.ok(together(1100, func(int) error { return errOf2(a.Create(w.ctx, user("bob"), idlesSoon)) })...)
		reach(time.Now().Add(soon))
		w.ok(a.reg.Identities.Register(w.ctx, fullUser("bob")), errOf(a.reg.Identities.Get(w.ctx, "bob")))
		w.ok(a.reg.Identities.Unregister(w.ctx, "bob"))
		w.is(errOf(a.reg.Identities.Get(w.ctx, "bob")), registry.ErrNotFound)
	})
}
