package reflectpack

// This file reads the shapes that only earlier releases wrote.
//
// Commit f0d4f62 did not mark the key of an embedded struct. Commit 4c156f0
// stored a value with JSON methods twice: the whole plain form, and before it
// the JSON as a string, under a marked key:
//
//	"\x00"        the JSON of the struct
//	"\x00" NAME   the JSON of the field NAME, which comes next

import (
	"errors"
	"reflect"
)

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
	if err != nil || len(all) > len(l.promoted) {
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
