package behaviour

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

var laptop = registry.Device{Name: "laptop", UserAgent: "Firefox", Address: "192.0.2.1"}

func devicesIn(sightings []registry.Sighting) (devices []registry.Device) {
	for _, s := range sightings {
		devices = append(devices, s.Device)
	}
	return devices
}

func TestATrailHasEachNewAddressAndUserAgent(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		s := a.login("alice", registry.WithDevice(laptop))
		moved, updated := registry.Device{UserAgent: "Firefox", Address: "2001:db8::1"}, registry.Device{UserAgent: "Firefox 2 \xff", Address: "192.0.2.1"}
		for _, d := range []registry.Device{laptop, moved, {}, updated, moved, {UserAgent: updated.UserAgent, Address: moved.Address}, {Address: "192.0.2.1"}} {
			w.ok(a.live(s).UsedFrom(w.ctx, d))
		}
		trail := b.live(s).Trail()
		equal(w, "the devices", devicesIn(trail.Devices), []registry.Device{laptop, moved, updated})
		equal(w, "the first time", trail.Devices[0].FirstSeen, s.Created)
		equal(w, "a later time is earlier", trail.Devices[2].FirstSeen.Before(s.Created), false)
		equal(w, "something was dropped", trail.Dropped, false)

		w.ok(a.End(w.ctx, s.ID))
		w.endedAs(s.UsedFrom(w.ctx, registry.Device{Address: "198.51.100.1"}), registry.ReasonLogout)
		equal(w, "the logout's trail", w.listen(b).once(registry.ReasonLogout, s)[0].Trail(), trail)
	})
}

func TestParallelDevicesAreEachRecordedOnce(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		s := a.login("alice", registry.WithDevice(laptop))
		w.ok(together(24, func(i int) error {
			c, err := []instance{a, b}[i%2].Get(w.ctx, s.token)
			if err != nil {
				return err
			}
			return c.UsedFrom(w.ctx, registry.Device{Address: fmt.Sprint("198.51.100.", i/3)})
		})...)
		equal(w, "the number of devices", len(a.live(s).Trail().Devices), 1+8)
	})
}

func TestAHoppingPhoneCannotFloodRedis(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a, count := w.counted()
		s := a.login("alice", registry.WithDevice(laptop))
		hop := func(from, to int) {
			for i := from; i < to; i++ {
				w.ok(s.UsedFrom(w.ctx, registry.Device{UserAgent: "Firefox", Address: fmt.Sprint("2001:db8::", i)}))
			}
		}
		hop(0, 32)
		equal(w, "32 devices drop something", s.Trail().Dropped, false)
		equal(w, "the calls to Redis for known devices", count(func() { hop(0, 32) }), 0)
		hop(32, 33)
		equal(w, "the calls to Redis for a flood", count(func() { hop(33, 2000) }), 0)
		trail := a.live(s).Trail()
		equal(w, "the number of devices", len(trail.Devices), 33)
		equal(w, "something was dropped", trail.Dropped, true)
	})
}

func TestATrailHasStepUpsChangesOfRolesAndImpersonations(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		s := a.loginAs(withRoles("alice", "users", "sales"))
		for range 2 { // a double click
			w.ok(errOf2(a.Reauthenticate(w.ctx, s.token, user("alice"), registry.WithMethods("pwd", "otp"), registry.Repeatable("form"))))
		}
		promoted := withRoles("alice", "admins", "users")
		promoted.Memberships = []identity.Membership{{Type: "owner", Group: "/acme"}}
		for range 2 { // the second changes nothing
			w.ok(b.reg.Identities.Register(registry.WithCause(w.ctx, registry.Cause{By: "hr", Note: "promoted"}), promoted))
		}
		s = w.issued(a.SetIdentity(w.ctx, s.token, withRoles("alice", "admins")))
		asBob := w.issued(a.Impersonate(registry.WithCause(w.ctx, registry.Cause{Note: "ticket 7"}), s.token, user("bob")))

		events := b.live(s).Trail().Events
		for i, e := range events {
			equal(w, "an event is earlier than the login", e.At.Before(s.Created), false)
			events[i].At = time.Time{}
		}
		equal(w, "the events", events, []registry.Event{
			{Kind: registry.EventStepUp, Methods: []string{"otp", "pwd"}},
			{
				Kind: registry.EventRoles, Cause: registry.Cause{By: "hr", Note: "promoted"},
				Gained: registry.Rights{Roles: []string{"admins"}, Memberships: promoted.Memberships}, Lost: registry.Rights{Roles: []string{"sales"}},
			},
			{Kind: registry.EventRoles, Cause: registry.Cause{By: "alice"}, Lost: registry.Rights{Roles: []string{"users"}, Memberships: promoted.Memberships}},
			{Kind: registry.EventImpersonation, Cause: registry.Cause{By: "alice", Note: "ticket 7"}, User: "bob", Conversation: asBob.ID},
		})
		equal(w, "the cause in the impersonation's own trail", b.live(asBob).Trail().Events[0].Cause, events[3].Cause)
	})
}

func TestATrailKeepsItsLatestEventsAndSaysSo(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		s, large := a.login("alice"), a.login("bob")
		for i := range 33 {
			equal(w, "something was dropped", a.live(s).Trail().Dropped, false)
			w.ok(a.reg.Identities.Register(w.ctx, withRoles("alice", fmt.Sprint(i))))
		}
		trail := a.live(s).Trail()
		equal(w, "the trail", fmt.Sprint(len(trail.Events), trail.Events[0].Gained.Roles, trail.Events[31].Gained.Roles, trail.Dropped), "32 [1] [32] true")

		w.ok(a.reg.Identities.Register(w.ctx, withRoles("bob", "first", strings.Repeat("x", 10_000))))
		trail = a.live(large).Trail()
		equal(w, "a large change", fmt.Sprint(trail.Events[0].Gained.Roles, trail.Dropped), "[first] true")
	})
}

func TestALoginKeepsWhereItsFirstFactorCameFrom(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		elsewhere := registry.Device{UserAgent: "curl", Address: "203.0.113.5"}
		token, _, err := a.CreatePending(w.ctx, user("alice"), registry.WithDevice(elsewhere))
		w.ok(err)
		try, err := a.TryPending(w.ctx, token)
		w.ok(err)
		s := w.issued(try.Complete(w.ctx, user("alice"), registry.WithDevice(laptop)))
		equal(w, "the devices", devicesIn(a.live(s).Trail().Devices), []registry.Device{laptop, elsewhere})
	})
}

func TestALongUserAgentIsKnownByItsStart(t *testing.T) {
	everywhere(t, func(w *world) {
		a, long := w.instance(registry.Config{}), strings.Repeat("x", 300)
		s := a.login("alice", registry.WithDevice(registry.Device{UserAgent: long[:256]}))
		for _, agent := range []string{long, long, "y" + long, "y" + long} {
			w.ok(s.UsedFrom(w.ctx, registry.Device{UserAgent: agent}))
		}
		equal(w, "the number of devices", len(a.live(s).Trail().Devices), 2)
	})
}
