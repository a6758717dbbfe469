package record

import (
	"slices"
	"strings"
	"time"
	"unicode/utf8"
)

// Trail is what has happened in a conversation since its login: a list of devices and a list of
// events. It stays packed until somebody asks. What cannot be read is left out, as a
// trail must never keep anybody out.
type Trail string

const (
	// Each list has room for so many entries, in so many bytes. Beyond that, the oldest go.
	maxInTrail, maxTrailBytes = 32, 4 << 10
	// maxDetail is how many bytes are kept of a device's detail, or of a name in an event.
	maxDetail = 256
	// A full list of devices takes another only once its oldest, or its newest, has this age in milliseconds.
	// So a client whose address keeps changing soon causes no more writes than its renewals do.
	oldestStays, newestStays = int64(30 * time.Minute / time.Millisecond), int64(time.Minute / time.Millisecond)
)

// clip cuts between characters.
func clip(s string) string {
	end := min(len(s), maxDetail)
	for end < len(s) && end > maxDetail-utf8.UTFMax && !utf8.RuneStart(s[end]) {
		end--
	}
	return s[:end]
}

// lists is a Trail, unpacked one level.
type lists struct {
	agents, devices, events string
	dropped                 bool
	unknown                 string
}

func (l *lists) parts() [4]part {
	return [...]part{{tag: 2, text: &l.agents}, {tag: 4, text: &l.devices}, {tag: 6, text: &l.events}, {tag: 8, flag: &l.dropped}}
}

func (t Trail) lists() (l lists) {
	u, parts := unpacker{rest: string(t)}, l.parts()
	if l.unknown = u.tagged(parts[:]); u.failed {
		return lists{dropped: true}
	}
	return l
}

func (l lists) pack() Trail {
	p, parts := packer(l.unknown), l.parts()
	p.tagged(parts[:])
	return Trail(p)
}

// Dropped reports whether the trail lacks something.
func (t Trail) Dropped() bool { return t.lists().dropped }

// Sighting is a device, and when it was first seen, in Unix milliseconds.
type Sighting struct {
	Device
	At int64
}

// sighting reads one entry of the list of devices. The agent is a position in the list of agents, or -1 for the login's.
func (u *unpacker) sighting() (s Sighting, agent int64) {
	s.At, s.Address, s.Name = u.number(), u.string(), u.string()
	return s, u.number()
}

// Sightings returns the devices beside the login's, oldest first.
func (b *Body) Sightings() (all []Sighting) {
	l := b.Trail.lists()
	agents := Tags(l.agents).List()
	for u := (unpacker{rest: l.devices}); u.rest != ""; {
		s, agent := u.sighting()
		if s.UserAgent = b.Device.UserAgent; agent >= 0 && agent < int64(len(agents)) {
			s.UserAgent = agents[agent]
		}
		if !u.failed {
			all = append(all, s)
		}
	}
	return all
}

// Knows reports whether the conversation has been used from d's address, and with its user agent.
// Every request asks, so it allocates nothing.
func (b *Body) Knows(d Device) bool {
	address, agent := d.Address == "" || d.Address == b.Device.Address, d.UserAgent == "" || d.UserAgent == b.Device.UserAgent
	if address && agent {
		return true
	}
	l := b.Trail.lists()
	agent = agent || clip(d.UserAgent) == b.Device.UserAgent
	for u := (unpacker{rest: l.agents}); !agent && u.rest != ""; {
		agent = u.string() == clip(d.UserAgent)
	}
	for u := (unpacker{rest: l.devices}); !address && u.rest != ""; {
		s, _ := u.sighting()
		address = s.Address == clip(d.Address)
	}
	return address && agent
}

// TrailWith returns the trail once the conversation has been used from a device. That is the same
// trail if the device is known, or if there is no room for it and the trail says so already.
func (b *Body) TrailWith(d Device, now time.Time) Trail {
	if b.Knows(d) {
		return b.Trail
	}
	if d.UserAgent != b.Device.UserAgent {
		d.UserAgent = clip(d.UserAgent)
	}
	l, before := b.Trail.lists(), b.Sightings()
	next, all := l, slices.Concat(before, []Sighting{{Device{clip(d.Name), d.UserAgent, clip(d.Address)}, now.UnixMilli()}})
	for ; ; all = all[1:] {
		if next.agents, next.devices = b.packSightings(all); len(all) <= maxInTrail && len(next.agents)+len(next.devices) <= maxTrailBytes {
			return next.pack()
		}
		if next.dropped = true; now.UnixMilli()-all[0].At < oldestStays && now.UnixMilli()-before[len(before)-1].At < newestStays {
			l.dropped = true
			return l.pack()
		}
	}
}

func (b *Body) packSightings(all []Sighting) (agents, devices string) {
	var distinct []string
	var a, d packer
	for _, s := range all {
		if s.UserAgent != b.Device.UserAgent && !slices.Contains(distinct, s.UserAgent) {
			distinct = append(distinct, s.UserAgent)
		}
		d.number(s.At)
		d.string(s.Address, s.Name)
		d.number(int64(slices.Index(distinct, s.UserAgent)))
	}
	a.string(distinct...)
	return string(a), string(d)
}

// EventKind is registry.EventKind.
type EventKind string

// Package registry exports and documents these.
const (
	SteppedUp    EventKind = "step_up"
	RolesChanged EventKind = "roles"
	Impersonated EventKind = "impersonation"
)

// Event is registry.Event. At is in Unix milliseconds.
type Event struct {
	Kind         EventKind
	At           int64
	Methods      []string
	Gained, Lost Rights
	Cause        Cause
	Target       Ref
}

func (e *Event) parts(methods *string) []part {
	return []part{
		{tag: 2, text: (*string)(&e.Kind)}, {tag: 4, number: &e.At}, {tag: 6, text: methods},
		{tag: 8, text: (*string)(&e.Gained)}, {tag: 10, text: (*string)(&e.Lost)}, {tag: 12, text: &e.Cause.By}, {tag: 14, text: &e.Cause.Note},
		{tag: 16, text: (*string)(&e.Target.ID)}, {tag: 18, text: &e.Target.User},
	}
}

// RolesEvent returns the event of a change of rights. It has no Kind if that changes nothing.
func RolesEvent(before, after Rights, cause Cause) Event {
	if gained, lost := after.without(before), before.without(after); gained != "" || lost != "" {
		return Event{Kind: RolesChanged, Gained: gained, Lost: lost, Cause: cause}
	}
	return Event{}
}

// Events returns the events, oldest first.
func (t Trail) Events() (all []Event) {
	for _, packed := range Tags(t.lists().events).List() {
		var e Event
		var methods string
		u := unpacker{rest: packed}
		if u.tagged(e.parts(&methods)); !u.failed {
			e.Methods = Tags(methods).List()
			all = append(all, e)
		}
	}
	return all
}

// With returns the trail after an event, unless that has no Kind.
func (t Trail) With(e Event, now time.Time) Trail {
	if e.Kind == "" {
		return t
	}
	l := t.lists()
	short := func(s string) string {
		l.dropped = l.dropped || len(s) > maxDetail
		return clip(s)
	}
	var methods, event, events packer
	for _, method := range e.Methods {
		if l.dropped = l.dropped || len(methods) > maxDetail; len(methods) <= maxDetail {
			methods.string(short(method))
		}
	}
	gained, lost := e.Gained.first(2*maxDetail), e.Lost.first(2*maxDetail)
	l.dropped = l.dropped || gained != e.Gained || lost != e.Lost
	e.At, e.Gained, e.Lost, e.Cause.By, e.Target.User = now.UnixMilli(), gained, lost, short(e.Cause.By), short(e.Target.User)
	event.tagged(e.parts(new(string(methods))))

	all := append(Tags(l.events).List(), string(event))
	for len(all) > maxInTrail || len(strings.Join(all, "")) > maxTrailBytes {
		all, l.dropped = all[1:], true
	}
	events.string(all...)
	l.events = string(events)
	return l.pack()
}
