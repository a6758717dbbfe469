package registry

import (
	"context"
	"errors"
	"fmt"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Attr names an attribute of a conversation and gives its type:
//
//	const cart = registry.Attr[[]Item]("cart")
//
// Any string will do as a name. A write to a conversation that has ended gives
// [ErrNotFound].
type Attr[T any] string

// Get returns the value in the snapshot, without a call to Redis. A stored
// value that does not fit T is an error for this attribute alone. A nil c has
// no attributes.
func (a Attr[T]) Get(c *Conversation) (v T, ok bool, err error) {
	if c == nil || c.state == nil {
		return v, false, nil
	}
	stored, ok := c.state.record.Load().Attribute(string(a))
	if !ok {
		return v, false, nil
	}
	v, err = a.decode(c.state, stored)
	return v, err == nil, err
}

// Set writes the value at once, and c then shows it.
func (a Attr[T]) Set(ctx context.Context, c *Conversation, v T) error { return c.Apply(ctx, a.To(v)) }

// Delete removes the attribute, if it is there.
func (a Attr[T]) Delete(ctx context.Context, c *Conversation) error { return c.Apply(ctx, a.Unset()) }

// Pop returns the value and removes it, as for a flash message. Of calls that race,
// one gets it. If the snapshot has none, Pop makes no call to Redis. A value that
// does not fit T is an error, and stays.
func (a Attr[T]) Pop(ctx context.Context, c *Conversation) (v T, ok bool, err error) {
	stored, ok := c.record().Attribute(string(a))
	if !ok {
		return v, false, nil
	}
	s, removal := c.state, record.Attributes{string(a): ""}
	defer s.begin("pop").end(ctx, &err)
	ctx, cancel := s.store.Link.Bound(ctx)
	defer cancel()
	// If the value has gone, the empty removal still waits for the caches, as its taker may not have.
	for {
		var value T
		if stored != "" {
			if value, err = a.decode(s, stored); err != nil {
				return v, false, err
			}
		}
		if err := s.write(ctx, removal, &stored); err == nil {
			return value, stored != "", nil
		} else if !errors.Is(err, store.ErrConflict) {
			return v, false, err
		}
		if stored, err = s.store.ReadAttribute(ctx, s.ID, string(a)); err != nil {
			return v, false, err
		}
	}
}

func (a Attr[T]) decode(s *snapshot, stored string) (T, error) {
	var v T
	data, err := s.open(stored, s.Attribute(string(a)))
	if err == nil {
		err = s.cfg.Codec.Unmarshal(data, &v)
	}
	if err != nil {
		var zero T
		return zero, attributeError(string(a), err)
	}
	return v, nil
}

// Change is a write of one attribute, for [Conversation.Apply] and
// [WithAttributes].
type Change struct {
	name  string
	value any
	set   bool
}

// To returns the Change that sets the attribute to v.
func (a Attr[T]) To(v T) Change { return Change{name: string(a), value: &v, set: true} }

// Unset returns the Change that removes the attribute.
func (a Attr[T]) Unset() Change { return Change{name: string(a)} }

// Apply makes several changes in one write: all of them, or none. Of two
// changes to one attribute, the later counts.
func (c *Conversation) Apply(ctx context.Context, changes ...Change) (err error) {
	s, err := c.snapshot()
	if err != nil {
		return err
	}
	defer s.begin("write").end(ctx, &err)
	attrs, err := s.encode(s.Ref, changes)
	if err != nil {
		return err
	}
	return s.write(ctx, attrs, nil)
}

// encode returns the stored form of changes; a removal's is empty.
func (c *core) encode(to record.Ref, changes []Change) (record.Attributes, error) {
	attrs := make(record.Attributes, len(changes))
	for _, change := range changes {
		if !change.set {
			attrs[change.name] = ""
			continue
		}
		data, err := c.cfg.Codec.Marshal(change.value)
		if err != nil {
			return nil, attributeError(change.name, err)
		}
		attrs[change.name] = c.seal(data, to.Attribute(change.name))
	}
	return attrs, nil
}

func attributeError(name string, err error) error {
	return fmt.Errorf("rollcall: attribute %.60q: %w", name, err)
}
