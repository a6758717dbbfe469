package app

import (
	"errors"
	"fmt"

	"github.com/rollcall/rollcall/registry"
)

type attr = registry.Attr[Value]

func changesOf(r Request) (changes []registry.Change) {
	for name, value := range r.Set {
		changes = append(changes, attr(name).To(value))
	}
	for _, name := range r.Unset {
		changes = append(changes, attr(name).Unset())
	}
	return changes
}

func (a *app) options(r Request) []registry.Option {
	opts := append(a.laterOptions(r),
		registry.WithAttributes(changesOf(r)...), registry.WithDevice(r.Device), registry.WithTimeouts(r.Idle, r.Lifetime))
	if r.Op == Create && r.Key != "" {
		opts = append(opts, registry.WithKey(r.Key))
	}
	if r.Replacing != "" {
		opts = append(opts, registry.Replacing(r.Replacing))
	}
	return opts
}

func viewOf(c *registry.Conversation) (Conversation, error) {
	view := laterView(c)
	view.ID, view.Identity, view.Device = c.ID, c.Identity, c.Device
	view.Created, view.LastSeen, view.Expires = c.Created.UnixMilli(), c.LastSeen.UnixMilli(), c.Expires.UnixMilli()
	if len(view.Identity.Subject.Data) == 0 {
		view.Identity.Subject.Data = nil
	}
	for _, name := range c.AttributeNames() {
		value, _, err := attr(name).Get(c)
		if err != nil {
			return view, fmt.Errorf("attribute %s: %w", name, err)
		}
		if view.Attributes == nil {
			view.Attributes = map[string]Value{}
		}
		view.Attributes[name] = value
	}
	return view, nil
}

func failureOf(err error) Failure {
	switch {
	case err == nil:
		return ""
	case laterFailure(err) != "":
		return laterFailure(err)
	case errors.Is(err, registry.ErrRotated):
		return Rotated
	case errors.Is(err, registry.ErrLimit):
		return Limit
	case errors.Is(err, registry.ErrNotFound):
		return NotFound
	case errors.Is(err, registry.ErrNewerFormat):
		return NewerFormat
	default:
		return Failure(err.Error())
	}
}
