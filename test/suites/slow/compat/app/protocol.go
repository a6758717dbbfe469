package app

import (
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// Config sets up the app's registry.
type Config struct {
	Addrs      []string
	Cluster    bool
	Prefix     string
	Secret     []byte // of the key ring; nil for none
	MaxPerUser int
	OnLimit    registry.LimitPolicy
	Retention  time.Duration
	CacheBytes int64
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
	List             Op = "List"
	All              Op = "All"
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

// These work on the instance's last snapshot of ID, and read one if it has none.
const (
	Renew Op = "Renew"
	Apply Op = "Apply"
	// Increment adds one to the Count of the attribute Name, with Update.
	Increment Op = "Increment"
)

// Listen runs a listener until it has had Count logouts.
const Listen Op = "Listen"

// The first release lacks these.
const (
	Reauthenticate Op = "Reauthenticate"
	SetIdentity    Op = "SetIdentity"
	Impersonate    Op = "Impersonate"
	CreatePending  Op = "CreatePending"
	PeekPending    Op = "PeekPending"
	TryPending     Op = "TryPending"
	Complete       Op = "Complete" // after a TryPending of its own
	BeginAdoption  Op = "BeginAdoption"
	Adopt          Op = "Adopt"
	Tied           Op = "Tied" // Count is 1 if ID is tied to Session
	Tagged         Op = "Tagged"
	CountTagged    Op = "CountTagged"
	EndTagged      Op = "EndTagged"
	CountUsers     Op = "CountUsers"
	Enrol          Op = "Enrol"
	// ServeOpenID serves the handlers of package openid until the instance stops.
	ServeOpenID Op = "ServeOpenID"
)

// AdoptionAge is how long the sessions of the other library can last.
const AdoptionAge = 5 * time.Minute

// Handler says what a listener's handler does.
type Handler int

// A handler that hangs keeps its claim until the process is killed.
const (
	Succeeds Handler = iota
	Fails
	Hangs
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
	Name  string // of an attribute, a tag or a group

	Set   map[string]Value
	Unset []string

	Device         registry.Device
	Replacing      registry.ID
	Idle, Lifetime time.Duration

	Grace   time.Duration
	Except  []registry.ID
	Count   int
	Handler Handler

	// The first release lacks these.
	Tags, Methods   []string
	AuthenticatedAt int64 // Unix milliseconds
	Limit           ClassLimit
	Repeatable      string
	Session         string // of the other library: the one to adopt, or to tie a login to
	OpenID          OpenID
}

// ClassLimit is the arguments of WithLimit.
type ClassLimit struct {
	Class  string
	N      int
	Policy registry.LimitPolicy
}

// OpenID sets up the handlers, which are at /login, /callback and /backchannel.
type OpenID struct{ Address, Issuer, ClientID, ClientSecret string }

// Failure is an error as a caller can tell it: the name of the sentinel, or else
// the text. It is empty for success.
type Failure string

// The sentinels of package registry.
const (
	NotFound    Failure = "ErrNotFound"
	Limit       Failure = "ErrLimit"
	Rotated     Failure = "ErrRotated"
	NewerFormat Failure = "ErrNewerFormat"
	Retired     Failure = "ErrRetired"
	NoMoreTries Failure = "ErrNoMoreTries"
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

// Conversation is all that a [registry.Conversation] shows. Times are Unix milliseconds,
// and zero if they are unknown. An empty map is nil.
type Conversation struct {
	ID                         registry.ID
	Identity                   identity.Identity
	Created, LastSeen, Expires int64
	Device                     registry.Device
	Attributes                 map[string]Value

	// The first release lacks these.
	Lifetime          time.Duration
	AuthenticatedAt   int64
	Methods           map[string]int64
	Class             string
	Tags              []string
	Pending           bool
	Actor             string
	ActorConversation registry.ID
}

// Logout is all that a [registry.Ended] shows.
type Logout struct {
	Conversation Conversation
	Reason       registry.Reason
	Last         bool
	At           int64 // Unix milliseconds
	Attempt      int
	DataLost     bool
}
