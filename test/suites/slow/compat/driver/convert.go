package main

import (
	"errors"
	"fmt"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/suites/slow/compat/protocol"
)

type attr = registry.Attr[protocol.Value]

func changesOf(r protocol.Request) (changes []registry.Change) {
	for name, value := range r.Set {
		changes = append(changes, attr(name).To(value))
	}
	for _, name := range r.Unset {
		changes = append(changes, attr(name).Unset())
	}
	return changes
}

func optionsOf(r protocol.Request) []registry.Option {
	opts := []registry.Option{
		registry.WithAttributes(changesOf(r)...), registry.WithDevice(r.Device), registry.WithTimeouts(r.Idle, r.Lifetime),
	}
	if r.Op == protocol.Create && r.Key != "" {
		opts = append(opts, registry.WithKey(r.Key))
	}
	if r.Replacing != "" {
		opts = append(opts, registry.Replacing(r.Replacing))
	}
	return opts
}

func viewOf(c *registry.Conversation) (protocol.Conversation, error) {
	view := protocol.Conversation{
		ID: c.ID, Identity: c.Identity, Device: c.Device, Attributes: map[string]protocol.Value{},
		Created: c.Created.UnixMicro(), LastSeen: c.LastSeen.UnixMicro(), Expires: c.Expires.UnixMicro(),
	}
	for _, name := range c.AttributeNames() {
		value, _, err := attr(name).Get(c)
		if err != nil {
			return view, fmt.Errorf("attribute %s: %w", name, err)
		}
		view.Attributes[name] = value
	}
	return view, nil
}

func failureOf(err error) protocol.Failure {
	switch {
	case err == nil:
		return ""
	case errors.Is(err, registry.ErrRotated):
		return protocol.Rotated
	case errors.Is(err, registry.ErrLimit):
		return protocol.Limit
	case errors.Is(err, registry.ErrNotFound):
		return protocol.NotFound
	default:
		return protocol.Failure(err.Error())
	}
}
