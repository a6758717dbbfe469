package history

import (
	"maps"
	"slices"
	"time"

	"github.com/rollcall/rollcall/registry"
)

// Entry is one conversation. Its times are Redis's.
type Entry struct {
	ID     registry.ID
	UserID string
	// Actor is the real user, if it is an impersonation.
	Actor string
	// Pending is set for a login that never got its second factor.
	Pending bool
	// Methods are all by which the user has proved who they are, sorted.
	Methods []string

	// LastSeen is the last renewal, which is up to a minute before the last use. Ended is zero while it is live.
	Started, LastSeen, Ended time.Time
	// Reason is empty while it is live.
	Reason registry.Reason
	Cause  registry.Cause

	// These three are the conversation's [registry.Trail].
	Devices []Sighting
	Events  []registry.Event
	Dropped bool

	// DataLost is set if Redis had lost the conversation. Then only ID, UserID, Ended and Reason are known.
	DataLost bool
}

// Sighting is a device, and when it was first seen.
type Sighting = registry.Sighting

// EntryOf returns the entry of a logout. It needs no [Log].
func EntryOf(e registry.Ended) Entry {
	entry := liveEntry(e.Conversation)
	entry.Ended, entry.Reason, entry.Cause, entry.DataLost = e.At, e.Reason, e.Cause, e.DataLost
	return entry
}

func liveEntry(c *registry.Conversation) Entry {
	trail := c.Trail()
	actor, _ := c.Actor()
	return Entry{
		ID: c.ID, UserID: c.Identity.UserID, Actor: actor.UserID, Pending: c.Pending(), Methods: slices.Sorted(maps.Keys(c.Methods())),
		Started: c.Created, LastSeen: c.LastSeen, Devices: trail.Devices, Events: trail.Events, Dropped: trail.Dropped,
	}
}
