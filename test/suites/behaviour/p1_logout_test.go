package behaviour

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// ending is one way for a conversation to end, on an instance with a limit of one.
type ending struct {
	name   string
	reason registry.Reason
	option registry.Option
	// end may use the key that the conversation has, which is its user ID.
	end func(in instance, s session) error
}

func waitOut(_ instance, s session) error {
	reach(s.Expires)
	return nil
}

var endings = []ending{
	{"idle", registry.ReasonIdle, idlesSoon, waitOut},
	{"lifetime", registry.ReasonLifetime, diesSoon, waitOut},
	{"End", registry.ReasonLogout, nil, func(in instance, s session) error { return in.End(in.w.ctx, s.ID) }},
	{"Unregister", registry.ReasonLogout, nil, func(in instance, s session) error {
		return errOf(in.Unregister(in.w.ctx, s.Identity.UserID))
	}},
	{"EndOwned", registry.ReasonRevoked, nil, func(in instance, s session) error {
		return in.EndOwned(in.w.ctx, s.Identity.UserID, s.ID)
	}},
	{"EndUser", registry.ReasonRevoked, nil, func(in instance, s session) error {
		return errOf(in.EndUser(in.w.ctx, s.Identity.UserID))
	}},
	{"Identities.Unregister", registry.ReasonRevoked, nil, func(in instance, s session) error {
		return in.reg.Identities.Unregister(in.w.ctx, s.Identity.UserID)
	}},
	{"eviction", registry.ReasonEvicted, nil, func(in instance, s session) error {
		return errOf2(in.Create(in.w.ctx, user(s.Identity.UserID)))
	}},
	{"Replacing by its user", registry.ReasonReplaced, nil, func(in instance, s session) error {
		return errOf2(in.Create(in.w.ctx, user(s.Identity.UserID), registry.Replacing(s.ID)))
	}},
	{"Replacing by another", registry.ReasonReplaced, nil, func(in instance, s session) error {
		return errOf2(in.Create(in.w.ctx, user("heir of "+s.Identity.UserID), registry.Replacing(s.ID)))
	}},
	{"its key taken by its user", registry.ReasonReplaced, nil, func(in instance, s session) error {
		return errOf(in.Register(in.w.ctx, s.Identity.UserID, user(s.Identity.UserID)))
	}},
	{"its key taken by another", registry.ReasonReplaced, nil, func(in instance, s session) error {
		return errOf(in.Register(in.w.ctx, s.Identity.UserID, user("heir of "+s.Identity.UserID)))
	}},
	{"EndAll", registry.ReasonRevoked, nil, func(in instance, _ session) error { return errOf(in.EndAll(in.w.ctx)) }},
}

var limitOfOne = registry.Config{MaxPerUser: 1}

func (e ending) start(in instance) session {
	in.w.Helper()
	return in.loginAs(fullUser(e.name), e.option, registry.WithKey(e.name),
		registry.WithAttributes(note.To(e.name)), registry.WithDevice(registry.Device{Name: "phone"}))
}

// keycloak 25171
func TestP1_EveryKindOfEndGivesOneLogoutWithReasonIdentityAndAttributes(t *testing.T) {
	alsoOverTLS(t, func(w *world) {
		a, b := w.pair(limitOfOne)
		logouts := w.listen(w.instance(limitOfOne), w.instance(limitOfOne))
		var sessions []session
		for _, e := range endings {
			s := e.start(a)
			w.ok(e.end(b, s))
			sessions = append(sessions, s)
		}
		for i, e := range endings {
			event := logouts.once(e.reason, sessions[i])[0]
			equal(w, e.name+": identity", event.Identity, fullUser(e.name))
			equal(w, e.name+": device", event.Device.Name, "phone")
			equal(w, e.name+": attempt", event.Attempt, 1)
			equal(w, e.name+": DataLost", event.DataLost, false)
			holds(w, event.Conversation, note, e.name)
			w.is(note.Set(w.ctx, event.Conversation, "too late"), registry.ErrNotFound)
		}
	})
}

// spring-session 2175
func TestP1_AThousandExpiriesGiveAThousandLogouts(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		logouts := w.listen(a, b)
		logouts.once(registry.ReasonIdle, a.loginMany(w.scaled(1000), idlesSoon)...)
	})
}

// spring-session 2869
func TestP1_LogoutsWaitWhileEveryInstanceIsDown(t *testing.T) {
	everywhere(t, func(w *world) {
		client := w.client()
		before := w.instanceOn(client, registry.Config{})
		expired := before.loginMany(10, idlesSoon, registry.WithAttributes(note.To("kept")))
		left := before.login("alice")
		w.ok(before.End(w.ctx, left.ID), client.Close())
		reach(time.Now().Add(10 * soon))

		logouts := w.listen(w.instance(registry.Config{}))
		for i, event := range logouts.once(registry.ReasonIdle, expired...) {
			holds(w, event.Conversation, note, "kept")
			equal(w, "the time of the end", event.At, expired[i].Expires)
		}
		logouts.once(registry.ReasonLogout, left)
		equal(w, "identity hashes left", w.identityHashes(), nil)
	})
}

// spring-session 1512
func TestP1_RacingEndsGiveOneLogoutWithOneReason(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(limitOfOne)
		logouts := w.listen(a, b)
		sessions := make([]session, w.scaled(60))
		w.ok(together(len(sessions), func(i int) error {
			who := user(fmt.Sprint("user", i))
			token, c, err := a.Create(w.ctx, who, registry.WithTimeouts(5*soon, 0))
			if err != nil {
				return err
			}
			sessions[i] = session{c, token}
			reach(c.Expires.Add(-time.Duration(i) * time.Millisecond))
			ends := []func() error{
				func() error { return a.End(w.ctx, c.ID) },
				func() error { return b.End(w.ctx, c.ID) },
				func() error { return errOf(a.EndUser(w.ctx, who.UserID)) },
				func() error { return errOf2(b.Create(w.ctx, who)) },
			}
			return errors.Join(together(len(ends), func(i int) error { return ends[i]() })...)
		})...)
		logouts.settle(sessions...)
		for _, s := range sessions {
			events := logouts.soFar(s)
			equal(w, "the number of logouts", len(events), 1)
			_, err := b.Get(w.ctx, s.token)
			w.is(err, registry.ErrNotFound)
			if told, known := registry.EndReason(err); known {
				equal(w, "the reason that the client is told", told, events[0].Reason)
			}
		}
	})
}

func TestP1_ARenewedConversationIsLoggedOutAtItsNewDeadline(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		logouts := w.listen(b)
		s := a.login("alice", registry.WithTimeouts(stall+time.Second, 0))
		reach(s.Created.Add(time.Second))
		renewed, err := a.Get(w.ctx, s.token)
		w.ok(err, note.Set(w.ctx, renewed, "written later"))

		event := logouts.once(registry.ReasonIdle, s)[0]
		if time.Now().Before(renewed.Expires) || !renewed.Expires.After(s.Expires) {
			w.Errorf("logged out by %v; the deadline moved from %v to %v", time.Now(), s.Expires, renewed.Expires)
		}
		equal(w, "the time of the end", event.At, renewed.Expires)
		holds(w, event.Conversation, note, "written later")
	})
}

func TestP1_LastMarksTheEndOfAUsersLastConversation(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		logouts := w.listen(a)
		first, second, third := a.login("alice"), a.login("alice"), a.login("alice")
		w.ok(a.End(w.ctx, first.ID))
		equal(w, "Last, with two left", logouts.once(registry.ReasonLogout, first)[0].Last, false)

		w.ok(errOf(a.EndUser(w.ctx, "alice")))
		events := logouts.once(registry.ReasonRevoked, second, third)
		equal(w, "one of two that end together is Last", events[0].Last != events[1].Last, true)

		old := a.login("bob")
		a.login("bob", registry.Replacing(old.ID))
		equal(w, "Last, with a successor", logouts.once(registry.ReasonReplaced, old)[0].Last, false)
		equal(w, "Last, on expiry", logouts.once(registry.ReasonIdle, a.login("carol", idlesSoon))[0].Last, true)
	})
}

func TestP1_ALogoutNamesTheUserEvenIfRedisLostTheData(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		s := a.loginAs(fullUser("alice"), idlesSoon)
		w.ok(w.raw.Del(w.ctx, w.hashOf(s.ID)).Err())
		event := w.listen(a).once(registry.ReasonIdle, s)[0]
		equal(w, "DataLost", event.DataLost, true)
		equal(w, "identity", event.Identity, identity.Identity{UserID: "alice"})
	})
}

// onlyTheSweep is in the line that a listener logs if it has no notifications.
const onlyTheSweep = "timers and the sweep"

func TestP1_NotificationsAloneBringLogoutsFromEveryMaster(t *testing.T) {
	alone(t, plainRedis, notifying, func(w *world) {
		a, b := w.uncached(registry.Config{}).instance, w.uncached(registry.Config{}).instance
		left := a.login("bob")
		first := a.login("alice", idlesSoon)
		logouts := w.listen().add(b, expiry.Listener{SweepInterval: time.Hour})
		// Starting and subscribing each make a listener look at everything once.
		logouts.once(registry.ReasonIdle, first)
		w.awaitAlarmSubscriptions()
		w.awaitSubscribers(1)
		w.ok(a.End(w.ctx, left.ID))
		logouts.once(registry.ReasonLogout, left)

		for _, m := range w.masters() { // or a login would announce its deadline
			w.ok(m.Do(w.ctx, "acl", "setuser", "default", "-publish").Err())
		}
		for range 2 {
			logouts.once(registry.ReasonIdle, a.loginMany(30, registry.WithTimeouts(5*soon, 0))...)
		}
		for _, m := range w.masters() {
			if stats := m.Info(w.ctx, "stats").Val(); strings.Contains(stats, "\nexpired_keys:0\r") {
				w.Errorf("nothing expired on %s, so the test says nothing of it", m.Options().Addr)
			}
		}
		equal(w, "what was logged", w.log.String(), "")
	})
}

func TestP1_AnnouncementsAloneBringLogouts(t *testing.T) {
	alone(t, plainRedis, nil, func(w *world) { // the servers send no notifications
		a, b := w.pair(registry.Config{})
		never := expiry.Listener{SweepInterval: time.Hour, Lease: time.Hour}
		logouts := w.group("", b, never)
		w.awaitAlarmSubscriptions()
		w.awaitSubscribers(1)
		a.loginMany(300) // most shards then have a timer, for a later deadline
		for range 2 {
			logouts.once(registry.ReasonIdle, a.loginMany(30, idlesSoon)...)
		}
		logouts.once(registry.ReasonIdle, a.login("alice", idlesSoon, registry.WithTags("not a plain login")))

		// Whichever group takes an end from the common queue, the other finds it in its own.
		billing := w.group("billing", a, never)
		for range 2 {
			ended := a.loginMany(30, idlesSoon)
			logouts.once(registry.ReasonIdle, ended...)
			billing.once(registry.ReasonIdle, ended...)
		}
	})
}

// The retry stays first in its shard, so the login has no earliest deadline to announce.
func TestP1_ARetryThatWaitsForAHandlerHidesNoDeadline(t *testing.T) {
	alone(t, plainRedis, nil, func(w *world) {
		a := w.instance(registry.Config{})
		failing := []session{a.login("alice"), a.login("alice")}
		retried := make(chan struct{}, len(failing))
		logouts := w.listen().add(a, expiry.Listener{Concurrency: 2, Lease: time.Hour, SweepInterval: time.Hour, ShutdownTimeout: soon,
			Logout: func(ctx context.Context, e registry.Ended) error {
				if e.Reason == registry.ReasonIdle {
					return nil
				} else if e.Attempt > 1 { // it takes the only handler that retries may have
					retried <- struct{}{}
					<-ctx.Done()
				}
				return errors.New("not now")
			}})
		w.awaitSubscribers(1)
		for i, s := range failing {
			w.ok(a.End(w.ctx, s.ID))
			if i == 0 {
				await(w, "a retry", retried)
			}
		}
		for range 3 { // by the last of these, the second retry is overdue
			s := a.login("alice", registry.WithTimeouts(300*time.Millisecond, 0))
			testenv.Eventually(w, "a logout", func() bool { return len(logouts.soFar(s)) > 0 })
		}
	})
}

func TestP1_ALogoutThatIsGivenBackDoesNotWaitForItsLease(t *testing.T) {
	alone(t, plainRedis, nil, func(w *world) {
		a, b := w.pair(registry.Config{})
		s := a.login("alice")
		w.ok(a.End(w.ctx, s.ID))
		began := make(chan struct{})
		logouts := w.listen().add(a, expiry.Listener{Lease: time.Hour, Concurrency: 1, ShutdownTimeout: time.Second,
			Logout: func(ctx context.Context, _ registry.Ended) error {
				close(began)
				<-ctx.Done()
				return ctx.Err()
			}})
		await(w, "the first attempt", began)
		// The first has no free handler, so the second leads. Its logouts show that it has seen the lease.
		logouts.add(b, expiry.Listener{SweepInterval: time.Hour})
		for range 2 {
			logouts.once(registry.ReasonIdle, a.login("alice", idlesSoon))
		}
		logouts.stops[0]()
		testenv.Eventually(w, "the second attempt", func() bool { return len(logouts.soFar(s)) == 2 })
	})
}

// spring-session 1606
func TestP1_TheSweepAloneBringsLogoutsWithConfigDenied(t *testing.T) {
	alone(t, plainRedis, nil, func(w *world) {
		for _, m := range w.masters() {
			w.ok(m.Do(w.ctx, "acl", "setuser", "default", "-config", "-subscribe", "-publish").Err())
		}
		a, b := w.uncached(registry.Config{}).instance, w.uncached(registry.Config{}).instance // a cache needs SUBSCRIBE
		logouts := w.listen().add(b, expiry.Listener{EnableNotifications: true})
		testenv.Eventually(w, "the log line", func() bool { return w.log.Contains(onlyTheSweep) })

		for range 2 {
			logouts.once(registry.ReasonIdle, a.loginMany(30, idlesSoon)...)
		}
		left := a.login("alice")
		w.ok(a.End(w.ctx, left.ID))
		logouts.once(registry.ReasonLogout, left)
		equal(w, "lines logged", w.log.Count("rollcall"), 1)
	})
}

// spring-session 3468. Among this many keys, Redis's own expiry takes minutes
// to come across one.
func TestP1_AnUntouchedConversationIsLoggedOutOnTimeAmongManyKeys(t *testing.T) {
	alone(t, []backend{server}, notifying, func(w *world) {
		w.ok(w.raw.Eval(w.ctx, `for i = 1, 100000 do redis.call('SET', 'other:' .. i, '', 'EX', 3600) end return 0`, nil).Err())
		a := w.instance(registry.Config{})
		lags := make(chan time.Duration, 9)
		w.listen().add(a, expiry.Listener{Logout: handler(func(e registry.Ended) error {
			lags <- time.Since(e.Expires)
			return nil
		})})
		var all []time.Duration
		for range cap(lags) {
			a.login("alice", idlesSoon)
			all = append(all, await(w, "a logout", lags))
		}
		slices.Sort(all)
		// The median, so that a stall of the machine does not count.
		if all[0] < 0 || all[len(all)/2] > time.Second {
			w.Errorf("logouts followed their deadlines by %v", all)
		}
	})
}
