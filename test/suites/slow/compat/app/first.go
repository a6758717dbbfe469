//go:build first

package app

import (
	"context"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
)

// The first release has none of what later.go uses.

type adopter struct{}

func setCache(*registry.Config, int64)              {}
func setGroup(*expiry.Listener, string)             {}
func laterView(*registry.Conversation) Conversation { return Conversation{} }
func laterFailure(error) Failure                    { return "" }
func (*app) laterOptions(Request) []registry.Option { return nil }

func (*app) dispatchLater(_ context.Context, r Request) (result, error) {
	panic("the first release has no " + r.Op)
}
