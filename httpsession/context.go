package httpsession

import (
	"context"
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
