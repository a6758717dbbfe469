// Package protocol is what a test and the driver say to each other, in gob: one
// [Config], then a [Reply] to each [Request]. JSON would hide a Subject's data.
package protocol

import (
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// Config sets up the driver's registry.
type Config struct {
	Addrs      []string
	Cluster    bool
	Prefix     string
	Secret     []byte // of the key ring; nil for none
	MaxPerUser int
	OnLimit    registry.LimitPolicy
	Patience   time.Duration // the longest that a request may take
}

// Op names a call.
type Op string

// These call the method of that name. Create is CreateAnonymous without a Who.
const (
	Create           Op = "Create"
	Register         Op = "Register"
	LookupOrRegister Op = "LookupOrRegister"
	Get              Op = "Get"
	Peek             Op = "Peek"
	Lookup           Op = "Lookup"
	PeekKey          Op = "PeekKey"
	PeekID           Op = "PeekID"
	Renew            Op = "Renew"
	List             Op = "List"
	All              Op = "All"
	Apply            Op = "Apply"
	Rotate           Op = "Rotate"
	End              Op = "End"
	EndOwned         Op = "EndOwned"
	EndUser          Op = "EndUser"
	EndAll           Op = "EndAll"
	Unregister       Op = "Unregister"

	GetIdentity        Op = "Identities.Get"
	RegisterIdentity   Op = "Identities.Register"
	UnregisterIdentity Op = "Identities.Unregister"
)

// These take more than one call.
const (
	// Increment adds one to the Count of the attribute Name, with Update.
	Increment Op = "Increment"
	// Watch starts to watch ID, and AwaitWatch gives the cause of its end.
	Watch      Op = "Watch"
	AwaitWatch Op = "AwaitWatch"
	// Listen runs a listener until it has had Count logouts, which fail if Fail is set.
	Listen Op = "Listen"
)

// Value is the type of every attribute.
type Value struct {
	Text  string
	Count int
}

// Request is a call. Each Op reads the fields that it needs.
type Request struct {
	Op    Op
	Token registry.Token
	Key   string
	ID    registry.ID
	Who   identity.Identity

	Set   map[string]Value
	Unset []string
	Name  string

	Device         registry.Device
	Replacing      registry.ID
	Idle, Lifetime time.Duration

	Grace  time.Duration
	Except []registry.ID
	Count  int
	Fail   bool
}

// Failure is an error as a caller can tell it: the name of the sentinel, or else
// the text. It is empty for success.
type Failure string

// The sentinels of package registry.
const (
	NotFound Failure = "ErrNotFound"
	Limit    Failure = "ErrLimit"
	Rotated  Failure = "ErrRotated"
)

// Reply is the result of a call.
type Reply struct {
	Failure Failure
	Reason  registry.Reason // of a NotFound that knows it

	Token         registry.Token
	Conversation  Conversation
	Conversations []Conversation
	Identity      identity.Identity
	Count         int
	Logouts       []Logout
}

// Conversation is all that a [registry.Conversation] shows.
type Conversation struct {
	ID                         registry.ID
	Identity                   identity.Identity
	Created, LastSeen, Expires int64 // Unix microseconds
	Device                     registry.Device
	Attributes                 map[string]Value
}

// Logout is all that a [registry.Ended] shows.
type Logout struct {
	Conversation Conversation
	Reason       registry.Reason
	Last         bool
	At           int64 // Unix microseconds
	Attempt      int
	DataLost     bool
}
