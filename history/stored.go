package history

import (
	"errors"
	"fmt"
	"time"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/registry"
)

// A stored entry is one of these marks, and then a storedEntry in MessagePack. The tags never change.
const plainMark, sealedMark = "p", "s"

// storedEntry leaves out the ID and the user, which its key implies. Times are Unix milliseconds.
type storedEntry struct {
	Actor    string           `json:"a,omitempty"`
	Pending  bool             `json:"p,omitempty"`
	Methods  []string         `json:"m,omitempty"`
	Started  int64            `json:"s,omitempty"`
	LastSeen int64            `json:"l,omitempty"`
	Ended    int64            `json:"e"`
	Reason   registry.Reason  `json:"r"`
	By       string           `json:"b,omitempty"`
	Note     string           `json:"n,omitempty"`
	Devices  []storedDevice   `json:"d,omitempty"`
	Events   []registry.Event `json:"v,omitempty"`
	Dropped  bool             `json:"x,omitempty"`
	DataLost bool             `json:"z,omitempty"`
}

type storedDevice struct {
	Name    string `json:"n,omitempty"`
	Address string `json:"a,omitempty"`
	// UserAgent is nil if it is that of the device before.
	UserAgent *string `json:"u,omitempty"`
	FirstSeen int64   `json:"t"`
}

func millis(t time.Time) int64 { return max(t.UnixMilli(), 0) }

func timeOf(ms int64) time.Time {
	if ms == 0 {
		return time.Time{}
	}
	return time.UnixMilli(ms)
}

// binding keeps a sealed entry from opening as another conversation's, or another user's.
func binding(user string, id registry.ID) []byte { return []byte("history " + string(id) + " " + user) }

func (l *Log) encode(e Entry) (string, error) {
	s := storedEntry{
		Actor: e.Actor, Pending: e.Pending, Methods: e.Methods, Started: millis(e.Started), LastSeen: millis(e.LastSeen), Ended: millis(e.Ended),
		Reason: e.Reason, By: e.Cause.By, Note: e.Cause.Note, Events: e.Events, Dropped: e.Dropped, DataLost: e.DataLost,
	}
	agent := ""
	for _, d := range e.Devices {
		stored := storedDevice{Name: d.Name, Address: d.Address, FirstSeen: millis(d.FirstSeen)}
		if d.UserAgent != agent {
			stored.UserAgent, agent = &d.UserAgent, d.UserAgent
		}
		s.Devices = append(s.Devices, stored)
	}
	data, err := codec.Msgpack{}.Marshal(&s)
	if l.shared.KeyRing != nil {
		return sealedMark + string(l.shared.KeyRing.Seal(data, binding(e.UserID, e.ID))), err
	}
	return plainMark + string(data), err
}

func (l *Log) decode(user string, id registry.ID, value string) (Entry, error) {
	data, err := l.open(value, binding(user, id))
	if err != nil {
		return Entry{}, unreadable{registry.ErrSealed, id, err}
	}
	var s storedEntry
	if err := (codec.Msgpack{}).Unmarshal(data, &s); err != nil || s.Reason == "" {
		return Entry{}, unreadable{registry.ErrDamaged, id, errors.New("it is damaged")}
	}
	e := Entry{
		ID: id, UserID: user, Actor: s.Actor, Pending: s.Pending, Methods: s.Methods, Started: timeOf(s.Started), LastSeen: timeOf(s.LastSeen), Ended: timeOf(s.Ended),
		Reason: s.Reason, Cause: registry.Cause{By: s.By, Note: s.Note}, Events: s.Events, Dropped: s.Dropped, DataLost: s.DataLost,
	}
	agent := ""
	for _, d := range s.Devices {
		if d.UserAgent != nil {
			agent = *d.UserAgent
		}
		e.Devices = append(e.Devices, Sighting{Device: registry.Device{Name: d.Name, UserAgent: agent, Address: d.Address}, FirstSeen: timeOf(d.FirstSeen)})
	}
	for i := range e.Events {
		e.Events[i].At = e.Events[i].At.Local() // as in a live entry
	}
	return e, nil
}

// open returns nothing for a value that has neither mark.
func (l *Log) open(value string, binding []byte) ([]byte, error) {
	switch mark, ring := value[:min(len(value), 1)], l.shared.KeyRing; {
	case mark == sealedMark && ring == nil:
		return nil, errors.New("it is encrypted, and there is no key ring")
	case mark == sealedMark:
		return ring.Open([]byte(value[1:]), binding)
	case mark != plainMark:
		return nil, nil
	case ring != nil && !l.shared.InsecureAcceptUnencrypted:
		return nil, errors.New("it is not encrypted; see Config.InsecureAcceptUnencrypted")
	}
	return []byte(value[1:]), nil
}

// unreadable is one of the registry's errors, in words that fit an entry.
type unreadable struct {
	kind  error
	id    registry.ID
	cause error
}

func (u unreadable) Error() string {
	return fmt.Sprintf("history: cannot read the entry of %.18q: %v", string(u.id), u.cause)
}

func (u unreadable) Unwrap() []error { return []error{u.kind, u.cause} }
