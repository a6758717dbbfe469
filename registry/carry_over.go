package registry

import (
	"context"
	"errors"
	"maps"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// source is a conversation whose attributes a login has taken, but for those that it had before.
type source struct {
	*record.Record
	own record.Attributes
}

// carryOver adds to a login the attributes of the conversation that it continues, and then those
// of the one that it replaces, if that is live and anonymous.
func (c *core) carryOver(ctx context.Context, l *login) (sources []source, _ error) {
	for _, from := range l.from {
		sources = append(sources, c.carry(ctx, l, from))
	}
	if l.Replaces == "" {
		return sources, nil
	}
	replaced, err := c.store.ReadHead(ctx, l.Replaces)
	if err == nil && replaced.User == "" { // only then are its attributes needed
		var visitor *record.Record
		if visitor, err = store.Live(c.store.Read(ctx, l.Replaces)); err == nil {
			sources = append(sources, c.carry(ctx, l, visitor))
		}
	}
	if errors.Is(err, ErrNotFound) || errors.Is(err, ErrDamaged) {
		return sources, nil
	}
	return sources, err
}

// carry adds to a login the attributes of a record that it lacks, as many as fit.
func (c *core) carry(ctx context.Context, l *login, from *record.Record) source {
	own := l.Attributes
	l.Attributes = maps.Clone(l.Attributes)
	count, size := l.Attributes.Size()
	for _, name := range from.AttributeNames() {
		if _, own := l.Attributes[name]; own {
			continue
		}
		value, err := c.reseal(from, name, l.Ref())
		if count >= record.MaxAttributes || len(value) > record.MaxAttribute || size+len(value) > record.MaxAttributeBytes {
			err = ErrTooLarge
		}
		if err != nil { // nothing that a visitor has stored may keep them from logging in
			c.notCarriedOver(ctx, attributeError(name, err))
			continue
		}
		l.Attributes[name], count, size = value, count+1, size+len(value)
	}
	return source{from, own}
}

// catchUp follows the end of a conversation that was carried over, and passes on what was
// written to it during the login, but for the login's own attributes.
func (c *core) catchUp(ctx context.Context, first source, to *record.Record) *record.Record {
	last, err := c.store.Read(ctx, first.ID)
	if err != nil || last.Ended() != record.Replaced {
		c.notCarriedOver(ctx, err)
		return to
	}
	late := record.Attributes{}
	for _, name := range append(first.AttributeNames(), last.AttributeNames()...) {
		before, _ := first.Attribute(name)
		after, _ := last.Attribute(name)
		if _, isOwn := first.own[name]; isOwn || before == after {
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

// merge gives a conversation the attributes of a visitor's, and ends that one.
func (c *core) merge(ctx context.Context, into, from *Conversation, overwrite bool) error {
	ctx, cancel := c.store.Link.Bound(ctx)
	defer cancel()
	first := source{from.record(), record.Attributes{}}
	for _, name := range first.AttributeNames() {
		value, err := c.reseal(first.Record, name, into.state.Ref)
		var expected string
		if overwrite {
			expected, _ = into.record().Attribute(name)
		}
		if err == nil {
			err = into.state.write(ctx, record.Attributes{name: value}, &expected)
		}
		switch {
		case errors.Is(err, ErrUnavailable) || errors.Is(err, ErrNotFound):
			return err
		case errors.Is(err, store.ErrConflict):
			first.own[name] = ""
		default:
			c.notCarriedOver(ctx, err)
		}
	}
	if err := c.endReadable(ctx, first.ID, record.Replaced, record.Cause{}); err != nil {
		return err
	}
	c.catchUp(ctx, first, into.record())
	return nil
}

// reseal returns an attribute as another conversation would store it, or "" if
// there is none.
func (c *core) reseal(from *record.Record, name string, to record.Ref) (string, error) {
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
