package reflectpack

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
)

// unmarshaler reads into a type with UnmarshalJSON a value that is not stored
// as JSON. That is its own plain form, or the value of an earlier type.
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
		text, err := d.toJSON(n, steps)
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

// merge replaces v with what text decodes to, but keeps those set fields of a
// struct about which text says nothing new or, with keepAll, all of them.
func (d *decoder) merge(v reflect.Value, l *layout, text []byte, keepAll bool) error {
	fresh, blurred := zero(v.Type()), zero(v.Type()) // blurred is what JSON makes of v as it is
	if err := d.fromJSON(text, fresh); err != nil {
		return err
	}
	if !keepAll && len(l.fields) > 0 {
		if own, err := marshalJSON(v); err != nil || d.fromJSON(own, blurred) != nil {
			blurred.SetZero()
		}
	}
	for _, f := range l.fields {
		if old, now := f.of(v), f.of(fresh); !old.IsZero() && (keepAll || now.IsZero() || equal(now, f.of(blurred))) {
			now.Set(old)
		}
	}
	v.Set(fresh)
	return nil
}

// convert reads n, which is not the plain form of v, as encoding/json would.
// If that fails too, it returns refusal.
func (d *decoder) convert(v reflect.Value, n *node, steps int, refusal error) (err error) {
	if l := layoutOf(v.Type()); n.kind == wireMap && l.err != nil && l.partial && !l.readsJSON && len(l.promoted) == 0 {
		return refusal // encoding/json would drop it all
	}
	var text []byte
	if n.kind == wireBinary {
		// These may be a json.RawMessage or an array. Their base64 is not offered,
		// since it would be nonsense for what MarshalBinary wrote.
		text = d.bytes(n.body)
		isList := v.Kind() == reflect.Slice || v.Kind() == reflect.Array && len(text) <= v.Len()
		if isList && !json.Valid(text) && !hasMethods(v.Type()) {
			text = bytes.ReplaceAll(fmt.Appendf(nil, "%d", text), []byte(" "), []byte(","))
		}
	} else if text, err = d.toJSON(n, steps); pastLimit(err) {
		return err
	}
	err = d.fromJSON(text, v)
	if err != nil && !pastLimit(err) && n.kind == wireString && isNumber(d.bytes(n.body)) {
		v.SetZero()
		err = d.fromJSON(d.bytes(n.body), v) // as a json.Number or a big.Int is stored
	}
	if err == nil || pastLimit(err) {
		return err
	}
	v.SetZero()
	return refusal
}

func isNumber(text []byte) bool {
	return json.Valid(text) && (text[0] == '-' || '0' <= text[0] && text[0] <= '9')
}

// asString reads a number or a boolean as if it had been stored in quotes.
func (d *decoder) asString(v reflect.Value, n *node, steps int) error {
	if text, err := d.toJSON(n, steps); err != nil || d.fromJSON(fmt.Appendf(nil, "%q", text), v) != nil {
		return mismatch(n, v)
	}
	return nil
}

// toJSON returns n as JSON.
func (d *decoder) toJSON(n *node, steps int) ([]byte, error) {
	var untyped any
	if err := d.value(reflect.ValueOf(&untyped).Elem(), n, steps+1); err != nil {
		return nil, err
	}
	if err := d.spend(len(d.bytes(n.raw)), 1); err != nil {
		return nil, err
	}
	untyped = rewrite(untyped, withJSONKeys)
	return marshalJSON(reflect.ValueOf(&untyped).Elem())
}

// withJSONKeys gives a map[any]any the keys that it has in JSON.
func withJSONKeys(v any) any {
	m, ok := v.(map[any]any)
	if !ok {
		return v
	}
	named := make(map[string]any, len(m))
	for key, value := range m {
		text, _ := json.Marshal(key)
		name := string(text)
		_ = json.Unmarshal(text, &name) // unless it is a string, it stays as it is
		named[name] = value
	}
	return named
}
