// Package port is all that packages expiry and metrics can reach of a
// registry.Registry beyond its public API. E is always registry.Ended.
package port

import (
	"context"
	"time"

	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/store"
)

// Queue is what a listener needs. Package store describes the methods.
type Queue[E any] interface {
	Listen(context.Context, store.Wakeups)
	Sweeper(format.Group) store.Shared
	Roster(context.Context) (format.Roster, error)
	Enrol(ctx context.Context, g format.Group, lost format.Roster) (format.Roster, error)
	HasOwn(context.Context, format.Group) (bool, error)
	EnrolEvery() time.Duration
	Forget(ctx context.Context, obsolete format.Group, active []format.Group) error
	Due(ctx context.Context, q store.Queue, from store.Cursor, n int) (store.Due, error)
	WithNewest(context.Context, store.Due) (store.Due, error)
	Share(ctx context.Context, due []format.Ref, groups []format.Group) error
	Claim(ctx context.Context, q store.Queue, due []format.Ref, term time.Duration) (*store.Lease, error)
	Unclaim(context.Context, *store.Lease) error
	// Event reads a claim. The event is usable, without its data, even beside an error.
	Event(context.Context, *store.Claim) (E, error)
	Settle(context.Context, *store.Lease, ...store.Settlement) (map[format.ID]store.Outcome, error)
	Observer() store.Observer
}

// Meter is what metrics need.
type Meter interface {
	Prefix() string
	Observe(store.Observer)
	Observer() store.Observer
	Stats(context.Context) (store.Stats, error)
	Roster(context.Context) (format.Roster, error)
	SharedStats() store.Shared
}

// Set is embedded in a Registry under an unexported name, so it adds no API.
type Set[E any] struct {
	queue Queue[E]
	meter Meter
}

// NewSet returns the ports of a Registry.
func NewSet[E any](q Queue[E], m Meter) Set[E] { return Set[E]{q, m} }

func (s Set[E]) set() Set[E] { return s } //nolint:unused // QueueOf and MeterOf call it

// QueueOf returns the Queue of a Registry.
func QueueOf[E any](reg interface{ set() Set[E] }) Queue[E] { return reg.set().queue }

// MeterOf returns the Meter of a Registry.
func MeterOf[E any](reg interface{ set() Set[E] }) Meter { return reg.set().meter }
