package reflectpack

// To encoding/json the key of a map is a name: a string, an integer, or what text
// methods give. JSON methods alone have no say in it.

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
)

// hasName reports whether encoding/json can read a key of the type t, which has the layout l.
func hasName(t reflect.Type, l *layout) bool {
	return l.readsText || l.form == byKind && (t.Kind() == reflect.String || reflect.Int <= t.Kind() && t.Kind() <= reflect.Uintptr)
}

// key writes the key v of a map.
func (e *encoder) key(v reflect.Value, steps int) error {
	l, start := layoutOf(v.Type()), e.out.Len()
	switch {
	case l.err != nil || !hasName(v.Type(), l):
		return e.value(v, steps)
	case !l.readsText, !l.twoForms && v.Kind() != reflect.String:
		return e.plain(v, l, steps)
	}
	name, err := nameOf(v)
	if back := zero(v.Type()); err == nil && fromName(name, back) == nil && v.Equal(back) {
		var text string
		if json.Unmarshal(name, &text) == nil {
			return e.wire.EncodeString(text)
		}
	}
	err = e.plain(v, l, steps)
	e.addJSON(start, name)
	return err
}

// key reads n as the key v of a map.
func (d *decoder) key(v reflect.Value, n *node, steps int) error {
	l := layoutOf(v.Type())
	switch {
	case d.old:
		return d.oldKey(v, n, steps)
	case !hasName(v.Type(), l), n.partial, n.kind == wireJSON, n.kind == wireBinary:
		return d.value(v, n, steps)
	case n.kind == wireString && l.form == byText && !l.readsJSON,
		n.kind == wireString && !l.readsText && v.Kind() == reflect.String,
		n.kind == wireInt && !l.readsText && v.Kind() != reflect.String:
		return d.plain(v, l, n, steps)
	case n.kind == wireBoth:
		err := d.plain(v, l, &d.items(n)[1], steps)
		if pastLimit(err) || len(d.bytes(n.json)) == 0 {
			return err
		}
		if own, _ := nameOf(v); err == nil && bytes.Equal(own, d.bytes(n.json)) {
			return nil
		}
	}
	name, err := d.toName(n, steps)
	if err == nil && fromName(name, v) != nil {
		return fmt.Errorf("found a key that does not fit %v", v.Type()) // the errors of encoding/json quote it
	}
	return err
}

// toName returns the stored key n as a JSON string.
func (d *decoder) toName(n *node, steps int) ([]byte, error) {
	text, err := d.toJSON(n, nil, steps)
	if err != nil || bytes.HasPrefix(text, []byte(`"`)) {
		return text, err
	}
	return json.Marshal(string(text))
}

// nameOf returns the JSON string that encoding/json writes for the key v, or nil and an error.
func nameOf(v reflect.Value) ([]byte, error) {
	m := reflect.MakeMap(reflect.MapOf(v.Type(), byteType))
	m.SetMapIndex(v, zero(byteType))
	text, err := marshalJSON(m)
	if err != nil {
		return nil, err
	}
	return text[len("{") : len(text)-len(":0}")], nil
}

// fromName sets v to the key that encoding/json reads from the JSON string name.
func fromName(name []byte, v reflect.Value) error {
	m := zero(reflect.MapOf(v.Type(), byteType))
	err := unmarshalJSON(fmt.Appendf(nil, "{%s:0}", name), m)
	for key := range m.Seq() {
		v.Set(key)
	}
	return err
}
