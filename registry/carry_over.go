package registry

import (
	"context"
	"errors"
	"maps"

	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/store"
)

// carryOver adds to a login the attributes of the conversation that it replaces,
// and returns that conversation, if it is live and anonymous.
func (c *core) carryOver(ctx context.Context, l *store.Login) (*format.Record, error) {
	if l.Replaces == "" {
		return nil, nil
	}
	visitor, err := c.store.ReadWith(ctx, l.Replaces)
	if err == nil && visitor.Ref().User == "" { // only then are its attributes needed
		visitor, err = c.store.ReadLive(ctx, l.Replaces)
	}
	if errors.Is(err, ErrNotFound) || errors.Is(err, ErrDamaged) {
		return nil, nil
	}
	if err != nil || visitor.Ref().User != "" {
		return nil, err
	}
	c.carry(ctx, l, visitor)
	return visitor, nil
}

// carry adds to a login the attributes of a record that it lacks, as many as fit.
func (c *core) carry(ctx context.Context, l *store.Login, from *format.Record) {
	l.Attributes = maps.Clone(l.Attributes)
	count, size := l.Attributes.Size()
	for _, name := range from.AttributeNames() {
		if _, own := l.Attributes[name]; own {
			continue
		}
		value, err := c.reseal(from, name, format.Ref{ID: l.ID, User: l.Identity.UserID})
		if count >= format.MaxAttributes || len(value) > format.MaxAttribute || size+len(value) > format.MaxAttributeBytes {
			err = ErrTooLarge
		}
		if err != nil { // nothing that a visitor has stored may keep them from logging in
			c.notCarriedOver(ctx, attributeError(name, err))
			continue
		}
		l.Attributes[name], count, size = value, count+1, size+len(value)
	}
}

// catchUp follows the end of a conversation that was carried over, and passes on what was
// written to it during the login, but for the login's own attributes.
func (c *core) catchUp(ctx context.Context, first, to *format.Record, own format.Attributes) *format.Record {
	last, err := c.store.Read(ctx, first.Ref().ID)
	if err != nil || last.Ended() != format.Replaced {
		c.notCarriedOver(ctx, err)
		return to
	}
	late := format.Attributes{}
	for _, name := range append(first.AttributeNames(), last.AttributeNames()...) {
		before, _ := first.Attribute(name)
		after, _ := last.Attribute(name)
		if _, isOwn := own[name]; isOwn || before == after {
			continue
		}
		if value, err := c.reseal(last, name, to.Ref()); err == nil {
			late[name] = value
		}
	}
	if len(late) == 0 {
		return to
	}
	if err := c.store.Write(ctx, to.Ref(), late, nil); err != nil {
		c.notCarriedOver(ctx, err)
		return to
	}
	return to.With(late)
}

// reseal returns an attribute as another conversation would store it, or "" if
// there is none.
func (c *core) reseal(from *format.Record, name string, to format.Ref) (string, error) {
	stored, ok := from.Attribute(name)
	if !ok {
		return "", nil
	}
	data, err := c.open(stored, from.Ref().Attribute(name))
	return c.seal(data, to.Attribute(name)), err
}

func (c *core) notCarriedOver(ctx context.Context, err error) {
	if err != nil && !errors.Is(err, ErrNotFound) {
		c.cfg.Logger.WarnContext(ctx, "rollcall: did not carry over all of a visitor's attributes", "error", err)
	}
}
