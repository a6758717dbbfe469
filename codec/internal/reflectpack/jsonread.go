package reflectpack

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"
)

var errInexact = errors.New("it cannot hold a number exactly")

// withFields reads a struct that is stored as its JSON and the fields that this loses.
func (d *decoder) withFields(v reflect.Value, l *layout, n *node, steps int) error {
	text, stored := d.bytes(n.json), zero(v.Type())
	if err := d.fromJSON(text, v); err != nil || len(l.fields) == 0 {
		return err
	}
	if err := d.fields(stored, l, n, steps+1); pastLimit(err) {
		return err
	} else if err != nil {
		return nil // the type has changed, so the JSON alone counts
	}
	merged := shallowCopy(v)
	for _, f := range l.fields {
		if !f.of(stored).IsZero() || d.hasKey(n, f.name) {
			f.of(merged).Set(f.of(stored))
		}
	}
	// Fields that would spoil the JSON were those of another type.
	if !l.ownJSON || hasJSON(merged, text) || !hasJSON(v, text) {
		v.Set(merged)
	}
	return nil
}

// both reads a value that is stored as JSON and in a more exact plain form. The
// plain form counts if it gives v that same JSON. If not, the type has changed.
func (d *decoder) both(v reflect.Value, l *layout, n *node, steps int) error {
	text := d.bytes(n.json)
	plainErr := d.plain(v, l, &d.items(n)[1], steps+1)
	if pastLimit(plainErr) || len(text) == 0 || plainErr == nil && l.showsJSON {
		return plainErr
	}
	if err := d.spend(len(d.bytes(n.raw)), 1); err != nil || plainErr == nil && hasJSON(v, text) {
		return err
	}
	fresh := zero(v.Type())
	err := d.fromJSON(text, fresh)
	if err == nil {
		v.Set(fresh)
	} else if plainErr == nil && len(l.fields) > 0 && !l.ownJSON && !pastLimit(err) {
		return nil // the fields were found by their names
	}
	return err
}

// pointerOrNull reads into a pointer a value that has JSON beside it. After the
// JSON null the pointer stays nil, unless what it would point to has that JSON too.
func (d *decoder) pointerOrNull(v reflect.Value, n *node, steps int) error {
	if err := d.allocate(v); err != nil {
		return err
	}
	elem, text := v.Elem(), d.bytes(n.json)
	err := d.value(elem, n, steps+1)
	if string(text) != "null" || pastLimit(err) {
		return err
	}
	canWriteIt := layoutOf(elem.Type()).twoForms || elem.Kind() == reflect.Pointer && !elem.IsNil()
	if err != nil || !canWriteIt || !hasJSON(elem, text) {
		v.SetZero()
	}
	return nil
}

// fromJSON decodes text into v, which must be zero.
func (d *decoder) fromJSON(text []byte, v reflect.Value) error {
	t := v.Type()
	elements := bytes.Count(text, []byte(",")) + bytes.Count(text, []byte("[")) + bytes.Count(text, []byte("{"))
	if d.spend(len(text), 1) != nil || elements > 0 && d.spend(elements, largestElement(t, map[reflect.Type]bool{})) != nil {
		return errTooLarge
	}
	err := unmarshalJSON(text, v)
	if err == nil {
		return nil
	}
	// The errors of encoding/json quote values.
	switch wrongType, isWrongType := errors.AsType[*json.UnmarshalTypeError](err); {
	case !json.Valid(text):
		return fmt.Errorf("found damaged JSON, want %v", t)
	case isWrongType && strings.HasPrefix(wrongType.Value, "number "):
		return fmt.Errorf("found JSON that does not fit %v: %w", t, errInexact)
	case isWrongType || !layoutOf(pointee(t)).readsJSON:
		return fmt.Errorf("found JSON that does not fit %v", t)
	}
	return err
}

// unmarshalJSON is json.Unmarshal, but for the numbers in an any. A method gets a copy of text, which it may keep.
func unmarshalJSON(text []byte, v reflect.Value) (err error) {
	defer catchPanic(&err)
	if v.Kind() != reflect.Interface || !json.Valid(text) {
		return json.Unmarshal(bytes.Clone(text), v.Addr().Interface())
	}
	dec := json.NewDecoder(bytes.NewReader(text))
	dec.UseNumber()
	if err = dec.Decode(v.Addr().Interface()); err == nil && !v.IsNil() {
		v.Set(reflect.ValueOf(rewrite(v.Interface(), untypedNumber)))
	}
	return err
}

// largestElement returns the most that encoding/json itself allocates for one
// element of JSON, on its way through t.
func largestElement(t reflect.Type, seen map[reflect.Type]bool) (size uintptr) {
	if seen[t] || layoutOf(t).readsJSON {
		return 0
	}
	seen[t] = true
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Map:
		return max(t.Elem().Size(), largestElement(t.Elem(), seen))
	case reflect.Array:
		return largestElement(t.Elem(), seen)
	case reflect.Struct:
		for i := range t.NumField() {
			if f := t.Field(i); f.IsExported() || f.Anonymous {
				size = max(size, largestElement(f.Type, seen))
			}
		}
	}
	return size
}

// rewrite applies change to v, and then to all that the result holds.
func rewrite(v any, change func(any) any) any {
	v = change(v)
	switch v := v.(type) {
	case []any:
		for i := range v {
			v[i] = rewrite(v[i], change)
		}
	case map[string]any:
		for key := range v {
			v[key] = rewrite(v[key], change)
		}
	}
	return v
}

// untypedNumber turns a json.Number into the type that an any gets for it.
// An integer too large for those keeps its digits, as a string.
func untypedNumber(v any) any {
	number, ok := v.(json.Number)
	if !ok {
		return v
	}
	if n, err := number.Int64(); err == nil {
		return n
	}
	if n, err := strconv.ParseUint(number.String(), 10, 64); err == nil {
		return n
	}
	if f, err := number.Float64(); err == nil && strings.ContainsAny(number.String(), ".eE") {
		return f
	}
	return number.String()
}
