package main

import (
	"time"

	"github.com/rollcall/rollcall/history"
	"github.com/rollcall/rollcall/registry"
)

// entryView is what "history --json" prints for one conversation.
type entryView struct {
	ID registry.ID `json:"id"`
	userView
	Actor    *userView       `json:"actor,omitempty"`
	Live     bool            `json:"live"`
	Pending  bool            `json:"pending"`
	Methods  []string        `json:"methods"`
	Created  time.Time       `json:"created,omitzero"`
	LastSeen time.Time       `json:"last_seen,omitzero"`
	Ended    time.Time       `json:"ended,omitzero"`
	Reason   registry.Reason `json:"reason,omitempty"`
	Cause    causeView       `json:"cause,omitzero"`
	Devices  []sightingView  `json:"devices"`
	Events   []eventView     `json:"events"`
	Dropped  bool            `json:"dropped"`
	DataLost bool            `json:"data_lost"`
}

type sightingView struct {
	deviceView
	FirstSeen time.Time `json:"first_seen"`
}

type eventView struct {
	Kind         registry.EventKind `json:"kind"`
	At           time.Time          `json:"at"`
	Methods      []string           `json:"methods,omitempty"`
	Gained       rightsView         `json:"gained,omitzero"`
	Lost         rightsView         `json:"lost,omitzero"`
	User         string             `json:"user,omitempty"`
	Conversation registry.ID        `json:"conversation,omitempty"`
	Cause        causeView          `json:"cause,omitzero"`
}

type rightsView struct {
	Roles       []string `json:"roles,omitempty"`
	Memberships []string `json:"memberships,omitempty"`
}

func viewRights(r registry.Rights) rightsView {
	v := rightsView{Roles: append([]string(nil), r.Roles...)}
	for _, m := range r.Memberships {
		v.Memberships = append(v.Memberships, m.String())
	}
	return v
}

func viewEntries(entries []history.Entry) []entryView {
	views := []entryView{}
	for _, e := range entries {
		v := entryView{
			ID: e.ID, userView: viewUser(e.UserID), Live: e.Reason == "", Pending: e.Pending, Methods: append([]string{}, e.Methods...),
			Created: e.Started.UTC(), LastSeen: e.LastSeen.UTC(), Ended: e.Ended.UTC(), Reason: e.Reason, Cause: causeView(e.Cause),
			Devices: []sightingView{}, Events: []eventView{}, Dropped: e.Dropped, DataLost: e.DataLost,
		}
		if e.Actor != "" {
			v.Actor = new(viewUser(e.Actor))
		}
		for _, d := range e.Devices {
			v.Devices = append(v.Devices, sightingView{deviceView(d.Device), d.FirstSeen.UTC()})
		}
		for _, event := range e.Events {
			v.Events = append(v.Events, eventView{
				Kind: event.Kind, At: event.At.UTC(), Methods: event.Methods, Gained: viewRights(event.Gained), Lost: viewRights(event.Lost),
				User: event.User, Conversation: event.Conversation, Cause: causeView(event.Cause),
			})
		}
		views = append(views, v)
	}
	return views
}
