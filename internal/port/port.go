// Package port is all that Rollcall's other packages can reach of a registry.Registry beyond
// its public API. E is always registry.Ended.
package port

import (
	"context"
	"time"

	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Queue is what a listener needs. Package queue describes the methods.
type Queue[E any] interface {
	Listen(context.Context, queue.Wakeups)
	Sweeper(queue.Group) queue.Shared
	Roster(context.Context) (queue.Roster, error)
	Enrol(ctx context.Context, g queue.Group, known queue.Roster) (queue.Roster, error)
	EnrolEvery() time.Duration
	Forget(ctx context.Context, obsolete queue.Group) error
	Due(ctx context.Context, q queue.Queue, from queue.Cursor, n int) (queue.Due, error)
	WithNewest(context.Context, queue.Due) (queue.Due, error)
	Claim(context.Context, queue.Request) (*queue.Lease, error)
	Unclaim(context.Context, *queue.Lease) error
	// Event reads a claim. The event is usable, without its data, even beside an error.
	Event(context.Context, *queue.Claim) (E, error)
	Settle(context.Context, *queue.Lease, ...queue.Settlement) (map[record.ID]queue.Outcome, error)
	Observer() store.Observer
}

// Meter is what metrics need.
type Meter interface {
	Prefix() string
	Observe(store.Observer)
	Observer() store.Observer
	Stats(context.Context) (queue.Stats, error)
	SharedStats() queue.Shared
}

// Rotator is what middleware needs.
type Rotator interface {
	// RotateOnce is the registry's Rotate, but makes no second successor within moments of a
	// first one. So requests that a client sends together change its cookie once.
	RotateOnce(ctx context.Context, token string, grace time.Duration) (string, error)
}

// Set is embedded in a Registry under an unexported name, so it adds no API.
type Set[E any] struct{ backend Backend[E] }

// Backend serves all the ports.
type Backend[E any] interface {
	Queue[E]
	Meter
	Rotator
}

// NewSet returns the ports of a Registry.
func NewSet[E any](b Backend[E]) Set[E] { return Set[E]{b} }

func (s Set[E]) set() Set[E] { return s } //nolint:unused // Of calls it

// Of returns the ports of a Registry, or nil if that did not come from registry.New.
func Of[E any](reg interface{ set() Set[E] }) Backend[E] { return reg.set().backend }

// CurrentKey is the key of a context's current conversation. The value is a
// *registry.Conversation or, where that can change, has a method CurrentConversation.
type CurrentKey struct{}
