package httpsession

import (
	"context"

	"github.com/rollcall/rollcall/registry"
)

// contextValue is [context.WithValue] without an allocation of its own.
//
// Its fields must keep their names and their order, which are the standard library's:
// fiber's adaptor finds a context's values by reflection, and copies no others.
type contextValue struct {
	context.Context
	key, val any
}

func (c *contextValue) Value(key any) any {
	if key == c.key {
		return c.val
	}
	return c.Context.Value(key)
}

// currentKey is the key that registry.FromContext asks for, which is private to that package.
var currentKey = func() any {
	probe := &keyProbe{Context: context.Background()}
	registry.FromContext(probe)
	return probe.asked
}()

type keyProbe struct {
	context.Context
	asked any
}

func (p *keyProbe) Value(key any) any {
	p.asked = key
	return nil
}
