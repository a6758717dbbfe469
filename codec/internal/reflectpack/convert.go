package reflectpack

import (
	"encoding/json"
	"fmt"
	"reflect"
)

// byMethods reads a plain form into a type with JSON or text methods, as encoding/json would.
func (d *decoder) byMethods(v reflect.Value, l *layout, n *node, steps int) error {
	if n.kind == wireString && l.form == byText && !l.readsJSON || n.kind == wireBinary && (l.form == byBinary || v.Type() == rawType) {
		return d.plain(v, l, n, steps)
	}
	text, err := d.toJSON(n, v.Type(), steps)
	if err != nil {
		return err
	}
	return d.fromJSON(text, v)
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
			text = listOf(text)
		}
	} else if text, err = d.toJSON(n, nil, steps); pastLimit(err) {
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
	if text, err := d.toJSON(n, nil, steps); err != nil || d.fromJSON(fmt.Appendf(nil, "%q", text), v) != nil {
		return mismatch(n, v)
	}
	return nil
}
