// Package port is all that Rollcall's other packages can reach of a registry.Registry beyond
// its public API. E is always registry.Ended.
package port

import (
	"context"
	"time"

	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/store"
)

// Ports are those of one Registry.
type Ports[E any] struct {
	*queue.Service
	Store *store.Store
	// Event reads a claim. The event is usable, without its data, even beside an error.
	Event func(context.Context, *queue.Claim) (E, error)
	// RotateOnce is the registry's Rotate, but makes no second successor within moments of a
	// first one. So requests that a client sends together change its cookie once.
	RotateOnce func(ctx context.Context, token string, grace time.Duration) (string, error)
}

// Set is embedded in a Registry under an unexported name, so it adds no API.
type Set[E any] struct{ ports *Ports[E] }

// NewSet returns what a Registry embeds.
func NewSet[E any](p Ports[E]) Set[E] { return Set[E]{&p} }

func (s Set[E]) set() Set[E] { return s } //nolint:unused // Of calls it

// Of returns the ports of a Registry, or nil if that did not come from registry.New.
func Of[E any](reg interface{ set() Set[E] }) *Ports[E] { return reg.set().ports }

// CurrentKey is the key of a context's current conversation. The value is a
// *registry.Conversation or, where that can change, has a method CurrentConversation.
type CurrentKey struct{}
