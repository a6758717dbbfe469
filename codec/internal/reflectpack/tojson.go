package reflectpack

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
)

// toJSON returns the JSON that encoding/json would have stored in place of n.
// The reader's type t, unless it is nil, supplies what a plain form does not say:
// the JSON names of fields, the option ",string", and what binary or msgpack methods wrote.
func (d *decoder) toJSON(n *node, t reflect.Type, steps int) ([]byte, error) {
	if err := d.spend(len(d.bytes(n.raw)), 1); err != nil {
		return nil, err
	}
	return d.appendJSON(nil, n, t, steps)
}

func (d *decoder) appendJSON(out []byte, n *node, t reflect.Type, steps int) ([]byte, error) {
	for ; t != nil && t.Kind() == reflect.Pointer && steps <= maxSteps; steps++ {
		t = t.Elem()
	}
	as := reflect.TypeFor[any]()
	switch {
	case steps > maxSteps:
		return nil, errTooDeep
	case n.kind == wireJSON:
		return d.appendStored(out, n.body)
	case n.json.from < n.json.to:
		return d.appendStored(out, n.json)
	case n.kind == wireBoth:
		return nil, errors.New("found a value that has no JSON")
	case t != nil && n.kind != wireNil && (layoutOf(t).ownMsgpack() || layoutOf(t).form == byBinary && n.kind == wireBinary):
		as = t
	case n.kind == wireArray:
		return d.appendArray(out, n, elementOf(t), steps+1)
	case n.kind == wireMap:
		return d.appendObject(out, n, t, steps+1)
	case d.isByteArray(n):
		return append(out, listOf(d.bytes(n.body))...), nil
	}
	if err := d.spend(1, as.Size()); err != nil {
		return nil, err
	}
	v := zero(as)
	if err := d.value(v, n, steps+1); err != nil {
		return nil, err
	}
	text, err := marshalJSON(v)
	if err != nil {
		return nil, fmt.Errorf("found %s that has no JSON", n.kind) // the errors of encoding/json quote values
	}
	return append(out, text...), nil
}

// appendStored appends stored JSON, which must not be able to change the text around it.
func (d *decoder) appendStored(out []byte, text span) ([]byte, error) {
	if !json.Valid(d.bytes(text)) {
		return nil, errors.New("found damaged JSON")
	}
	return append(out, d.bytes(text)...), nil
}

func (d *decoder) appendArray(out []byte, n *node, elem reflect.Type, steps int) (_ []byte, err error) {
	out = append(out, '[')
	for i := range d.items(n) {
		if out, err = d.appendJSON(out, &d.items(n)[i], elem, steps); err != nil {
			return nil, err
		}
		out = append(out, ',')
	}
	return append(bytes.TrimSuffix(out, []byte(",")), ']'), nil
}

func (d *decoder) appendObject(out []byte, n *node, t reflect.Type, steps int) (_ []byte, err error) {
	items := d.items(n)
	if n.hasMarks {
		if items, err = d.visible(n); err != nil {
			return nil, err
		}
	}
	out = append(out, '{')
	for i := 0; i < len(items); i += 2 {
		if out, err = d.appendMember(out, &items[i], &items[i+1], t, steps); err != nil {
			return nil, err
		}
		out = append(out, ',')
	}
	return append(bytes.TrimSuffix(out, []byte(",")), '}'), nil
}

// appendMember appends an entry of a map or a struct that is to be read as a t.
func (d *decoder) appendMember(out []byte, key, value *node, t reflect.Type, steps int) ([]byte, error) {
	name, err := d.toName(key, steps)
	elem, quoted := elementOf(t), false
	if t != nil && key.kind == wireString {
		stored := string(d.bytes(key.body))
		if f := layoutOf(t).find(stored); f != nil {
			elem, quoted = f.typ, f.quoted
			if f.name == stored {
				name, err = json.Marshal(f.jsonName)
			}
		}
	}
	if err != nil {
		return nil, err
	}
	out = append(append(out, name...), ':')
	switch got := value.kind; {
	case key.kind == wireString && key.json != span{}:
		return d.appendStored(out, key.json)
	case quoted && (got == wireBool || got == wireInt || got == wireFloat || got == wireString && pointee(elem).Kind() == reflect.String):
		text, err := d.toJSON(value, nil, steps)
		inQuotes, _ := json.Marshal(string(text)) // a string always encodes
		return append(out, inQuotes...), err
	default:
		return d.appendJSON(out, value, elem, steps)
	}
}

// elementOf returns the type of what t lists or maps to, or nil.
func elementOf(t reflect.Type) reflect.Type {
	if t != nil && isKind(t, reflect.Slice, reflect.Array, reflect.Map) {
		return t.Elem()
	}
	return nil
}

// listOf returns data as a JSON array of numbers.
func listOf(data []byte) []byte {
	return bytes.ReplaceAll(fmt.Appendf(nil, "%d", data), []byte(" "), []byte(","))
}
