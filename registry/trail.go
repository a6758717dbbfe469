package registry

import (
	"context"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Trail is what has happened in a user's conversation, oldest first. Beside the login's device, it
// keeps the last 32 devices and the last 32 events, each list within 4 KiB.
type Trail struct {
	// Devices starts with the login's. Each later one brought a new address or user agent.
	Devices []Sighting
	Events  []Event
	// Dropped is set once a device, an event or a part of an event was left out, for lack of room.
	Dropped bool
}

// Sighting is a device from which a conversation was used.
type Sighting struct {
	Device
	FirstSeen time.Time
}

// EventKind says which fields of an [Event] are set.
type EventKind string

const (
	// EventStepUp is a call of [ConversationRegistry.Reauthenticate]. It has Methods.
	EventStepUp = EventKind(record.SteppedUp)
	// EventRoles is a change of roles or memberships. It has Gained, Lost and Cause.
	EventRoles = EventKind(record.RolesChanged)
	// EventImpersonation is in the trails of the actor and of the impersonation. It has User, Conversation and Cause.
	EventImpersonation = EventKind(record.Impersonated)
)

// Event is one thing that happened in a conversation.
type Event struct {
	Kind         EventKind
	At           time.Time
	Methods      []string
	Gained, Lost Rights
	Cause        Cause
	User         string
	Conversation ID
}

// Rights are some roles and memberships.
type Rights struct {
	Roles       []string
	Memberships []identity.Membership
}

func rightsOf(packed record.Rights) Rights {
	who := packed.Of("")
	return Rights{who.Roles, who.Memberships}
}

// Trail returns the snapshot's trail. An anonymous conversation has only the device of its start.
func (c *Conversation) Trail() Trail {
	r := c.record()
	t := Trail{Dropped: r.Trail.Dropped()}
	if r.Device != (record.Device{}) {
		t.Devices = []Sighting{{Device(r.Device), r.Created()}}
	}
	for _, s := range r.Sightings() {
		t.Devices = append(t.Devices, Sighting{Device(s.Device), time.UnixMilli(s.At)})
	}
	for _, e := range r.Trail.Events() {
		t.Events = append(t.Events, Event{
			Kind: EventKind(e.Kind), At: time.UnixMilli(e.At), Methods: e.Methods, Gained: rightsOf(e.Gained), Lost: rightsOf(e.Lost),
			Cause: Cause(e.Cause), User: e.Target.User, Conversation: ID(e.Target.ID),
		})
	}
	return t
}

// UsedFrom adds a device to the trail of a user's conversation, if its address or its user agent is
// new there. c then shows it. Otherwise it makes no call to Redis. Packages httpsession and grpcsession call it
// for every request. Of each detail, 256 bytes are kept.
//
// Once the trail is full of devices from the last half hour, it takes one more a minute.
func (c *Conversation) UsedFrom(ctx context.Context, d Device) error {
	if r := c.record(); r.User == "" || r.Knows(record.Device(d)) || r.TrailWith(record.Device(d), r.ReadAt()) == r.Trail {
		return nil
	}
	return c.state.addDevice(ctx, record.Device(d))
}

func (s *snapshot) addDevice(ctx context.Context, d record.Device) (err error) {
	defer s.begin("used_from").end(ctx, &err)
	ctx, cancel := s.store.Link.Bound(ctx)
	defer cancel()
	stored, err := s.store.Update(ctx, s.ID, func(r *record.Record, e *store.Edit) error {
		e.Trail = r.TrailWith(d, r.ReadAt())
		return nil
	})
	if err == nil {
		s.amend(func(old *record.Record) *record.Record {
			return old.Amended(func(b *record.Body) { b.Trail = stored.Trail })
		})
	}
	return err
}
