package reflectpack

// This file reads the values of earlier releases, which no version follows.
//
// Both wrote the plain form of a type with JSON methods with no mark, so 12 may
// be an integer or twelve cents. The reader's type is taken for the writer's.
//
// Commit f0d4f62 did not mark the key of an embedded struct. Commit 4c156f0 often
// stored a value with JSON methods twice: the whole plain form, and before it
// the JSON as a string, under a marked key:
//
//	"\x00"        the JSON of the struct
//	"\x00" NAME   the JSON of the field NAME, which comes next

import (
	"errors"
	"reflect"
	"slices"
)

// oldValue reads the old value n, which is not JSON alone.
func (d *decoder) oldValue(v reflect.Value, l *layout, n *node, steps int) error {
	switch hasText := n.kind == wireMap && n.json != (span{}); {
	case hasText && v.Kind() == reflect.Pointer:
		return d.pointerOrNull(v, n, steps)
	case hasText:
		return d.either(v, n, d.plain(v, l, n, steps), d.bytes(n.json))
	case l.readsJSON:
		return d.unmarshaler(v, l, n, steps)
	default:
		return d.plain(v, l, n, steps)
	}
}

// oldKey reads the old key n of a map.
func (d *decoder) oldKey(v reflect.Value, n *node, steps int) error {
	// To encoding/json, every key is a string.
	if n.kind == wireInt && (isKind(v.Type(), reflect.String, reflect.Struct) || layoutOf(v.Type()).form == byText) {
		return d.asString(v, n, steps)
	}
	return d.value(v, n, steps)
}

// unmarshaler reads into a type with UnmarshalJSON an old value that is not
// stored as JSON. If the type could have written it, it is taken to have done so.
func (d *decoder) unmarshaler(v reflect.Value, l *layout, n *node, steps int) error {
	// v would take these by conversion, but never writes them.
	if n.kind == wireInt && v.CanFloat() || n.kind == wireArray && v.Kind() == reflect.Slice && v.Type().Elem() == byteType {
		if d.convert(v, n, steps, mismatch(n, v)) == nil {
			return nil
		}
	}
	unused := d.unused
	switch err := d.plain(v, l, n, steps); {
	case err != nil && !pastLimit(err):
		v.SetZero()
		return d.convert(v, n, steps, err)
	case err != nil, n.kind != wireMap, len(l.fields) == 0:
		return err
	}
	// The method may fill in defaults, unexported fields, or fields under former names.
	if !l.ownJSON || d.unused > unused {
		text, err := d.toJSON(n, nil, steps)
		if err == nil {
			err = d.merge(v, l, text, true)
		}
		if err == nil || pastLimit(err) {
			return err
		}
	}
	if text, err := marshalJSON(v); err == nil {
		if err := d.merge(v, l, text, true); pastLimit(err) {
			return err
		}
	}
	return nil // the plain form stands
}

// either settles a value that is stored both as n, which was just read into v
// with the result plainErr, and as text. The plain form is the more exact, and
// counts if it gives that same JSON. If not, it has lost something or the type
// has changed. lostFields asks it too, so that a new value keeps what an old one did.
func (d *decoder) either(v reflect.Value, n *node, plainErr error, text []byte) error {
	l := layoutOf(v.Type())
	switch {
	case pastLimit(plainErr), plainErr == nil && l.ownMsgpack():
		return plainErr
	case plainErr != nil:
		v.SetZero()
		return d.fromJSON(text, v)
	}
	if err := d.spend(len(d.bytes(n.raw)), 1); err != nil {
		return err
	}
	agrees := hasJSON(v, text)
	if agrees && (!l.readsJSON || v.Kind() != reflect.Struct || l.form != byKind) {
		return nil
	}
	// A type that has given up its methods goes on with the plain form, unless
	// that would be so for some numbers and not for others.
	err := d.merge(v, l, text, agrees)
	if pastLimit(err) || !agrees && (errors.Is(err, errInexact) || l.ownJSON && l.partial) {
		return err
	}
	return nil
}

// wasEmbedded returns the fields in m, which leads its struct as embedded
// structs do by custom, if it is to be taken for one. Each of its fields must
// have a free place of exactly its name.
func (d *decoder) wasEmbedded(m member, l *layout, filled []bool, nested int) (inner []member) {
	if m.value.kind != wireMap || nested > len(l.promoted) {
		return nil
	}
	all, err := d.flatten(nil, m.value, m.depth+1)
	if all = slices.DeleteFunc(all, member.empty); err != nil || len(all) > len(l.promoted) {
		return nil
	}
	for _, m := range all {
		var found []member
		if f := l.find(d.name(m)); f == nil {
			found = d.wasEmbedded(m, l, filled, nested+1)
		} else if f.name == d.name(m) && !filled[f.number] {
			found = []member{m}
		}
		if found == nil {
			return nil
		}
		inner = append(inner, found...)
	}
	return inner
}
