package format3_test

import (
	"context"
	"testing"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/history"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// eventfulTrail is that of a conversation which had each kind of event. Its impersonation has a name that starts with its own.
func (f *fixture) eventfulTrail(name string) registry.Trail {
	return registry.Trail{
		Devices: []registry.Sighting{
			{Device: laptop, FirstSeen: f.moment("created " + name)},
			{Device: laptopAway, FirstSeen: f.moment(name + " device 1")},
			{Device: phone, FirstSeen: f.moment(name + " device 2")},
		},
		Events: []registry.Event{
			{Kind: registry.EventStepUp, At: f.moment(name + " event 0"), Methods: []string{"otp"}},
			{
				Kind: registry.EventRoles, At: f.moment(name + " event 1"), Cause: cause,
				Gained: registry.Rights{Roles: []string{"admins"}}, Lost: registry.Rights{Roles: []string{"buyers"}, Memberships: user(name).Memberships[1:]},
			},
			{Kind: registry.EventImpersonation, At: f.moment(name + " event 2"), Cause: cause, User: "customer", Conversation: f.id(name + " as customer")},
		},
	}
}

func TestATrailOpensWhole(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a := f.app(plain)
		same(t, "the trail", a.get(t, "eventful").Trail(), f.eventfulTrail("eventful"))
		full := a.get(t, "restless").Trail()
		assert.Equal(t, "whether a full trail has dropped something", full.Dropped, true)
		assert.Equal(t, "its events", len(full.Events), 32)
	})
}

func TestHistoryEntriesOpenWhole(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		for _, prefix := range []string{logged, sealed} {
			log, name := assert.Must(history.New(f.app(prefix).reg, f.client, history.Config{})), prefix+" entry"
			trail := f.eventfulTrail(name)
			same(t, name, assert.Must(log.User(t.Context(), name)), []history.Entry{{
				ID: f.id(name), UserID: name, Methods: []string{"otp", "pwd"}, Reason: registry.ReasonRevoked, Cause: cause,
				Started: f.moment("created " + name), LastSeen: f.moment("seen " + name), Ended: f.moment("ended " + name),
				Devices: trail.Devices, Events: trail.Events,
			}})
			if e := assert.Must(log.User(t.Context(), "customer")); len(e) != 2 || !e[0].Pending || e[1].Actor != name {
				t.Errorf("the customer has %+v, want a pending login and an impersonation", e)
			}
		}
	})
}

func ignore(context.Context, registry.Ended) error { return nil }

func TestAnErasureCoversALogoutThatWasWaiting(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a := f.app(logged)
		log, listener := assert.Must(history.New(a.reg, f.client, history.Config{})), expiry.Listener{Registry: a.reg, Group: history.Group, Logout: ignore}
		waiting := func() int { return len(assert.Must(listener.Waiting(t.Context(), "erased"))) }
		assert.Equal(t, "the waiting logouts", waiting(), 2)
		testenv.Background(t, log.Run)
		testenv.Eventually(t, "the logouts to run", func() bool { return waiting() == 0 })
		if e := assert.Must(log.User(t.Context(), "erased")); len(e) != 1 || e[0].ID != f.id("after the erasure") {
			t.Errorf("the user has %+v, want only the conversation after the erasure", e)
		}
	})
}
