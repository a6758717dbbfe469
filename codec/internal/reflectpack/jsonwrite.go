package reflectpack

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/json"
	"reflect"
	"slices"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// plainOrJSON writes a value that has JSON methods, or no plain form.
func (e *encoder) plainOrJSON(v reflect.Value, l *layout, steps int) error {
	v, start := addressable(v), e.out.Len()
	// This comes first because MarshalJSON would follow a cycle until the stack ends.
	plainErr := e.plain(v, l, steps)
	if pastLimit(plainErr) {
		return plainErr
	}
	plain, back := e.out.Bytes()[start:], zero(v.Type())
	opens := plainErr == nil && (!l.ownJSON || len(l.fields) == 0) && Decode(plain, back) == nil
	if opens && equal(v, back) {
		return nil
	}
	text, err := marshalJSON(v)
	switch {
	case err != nil && l.ownJSON && (l.partial || plainErr != nil):
		return err
	case err != nil:
		return plainErr
	case plainErr != nil:
		// A type's own methods are believed, unless they may be an embedded field's.
		borrowed := cmp.Or(embeddedWith(v.Type(), jsonMarshaler), embeddedWith(v.Type(), textMarshaler)) != nil
		if (!l.ownJSON || borrowed) && !survives(v, text) {
			return plainErr
		}
	case opens && hasJSON(back, text):
		return nil
	default:
		lost, readable, err := lostFields(v, l, plain, text)
		if !readable || err != nil {
			return err
		}
		// A pointer to a struct would come back nil from null alone.
		if len(lost) > 0 || len(l.fields) > 0 && string(text) == "null" {
			e.out.Truncate(start)
			return e.jsonAndFields(text, lost)
		}
	}
	e.replaceWithJSON(start, text)
	return nil
}

// fieldJSON replaces the field v, just written at start, with its JSON, which a
// later type is more likely to understand. It does not if that would lose
// something, or if the plain form says the same.
func (e *encoder) fieldJSON(v reflect.Value, start int) {
	plain, untyped := e.out.Bytes()[start:], zero(reflect.TypeFor[any]())
	text, err := marshalJSON(v)
	if err != nil || Decode(plain, untyped) == nil && hasJSON(untyped, text) {
		return
	}
	fromPlain, fromText := zero(v.Type()), zero(v.Type())
	if Decode(plain, fromPlain) == nil && unmarshalJSON(text, fromText) == nil && equal(fromPlain, fromText) {
		e.replaceWithJSON(start, text)
	}
}

func (e *encoder) replaceWithJSON(start int, text []byte) {
	e.out.Truncate(start)
	e.out.Write(append(binary.BigEndian.AppendUint32([]byte{msgpcode.Ext32}, uint32(len(text))), jsonExt))
	e.out.Write(text)
}

// jsonAndFields writes the JSON of a struct, and the encoded entries of the fields that it loses.
func (e *encoder) jsonAndFields(text []byte, lost [][]byte) error {
	err := e.wire.EncodeMapLen(1 + len(lost))
	e.out.Write(markedKey(jsonKey))
	err = cmp.Or(err, e.binary(text))
	e.out.Write(slices.Concat(lost...))
	return err
}

// lostFields returns copies of the entries in plain that text does not bring
// back, and says whether the type of v can read text at all.
func lostFields(v reflect.Value, l *layout, plain, text []byte) (lost [][]byte, readable bool, err error) {
	d := newDecoder(len(plain) + len(text))
	defer d.release()
	back, whole := zero(v.Type()), zero(v.Type())
	readable = d.fromJSON(text, back) == nil
	if readable && (len(l.fields) == 0 || equal(v, back)) {
		return nil, true, nil
	}
	if err := d.parse(plain); err != nil {
		return nil, false, err
	}
	root := &d.nodes[0]
	if err := d.either(whole, root, d.plain(whole, l, root, 0), text); err != nil || !readable {
		return nil, false, err
	}
	for entry := range slices.Chunk(d.items(root), 2) {
		if f := named(l.fields, d.bytes(entry[0].body), 0); !equal(f.of(whole), f.of(back)) {
			lost = append(lost, bytes.Clone(plain[entry[0].raw.from:entry[1].raw.to]))
		}
	}
	return lost, true, nil
}

// survives reports whether text brings back v or, of a struct, each exported field.
func survives(v reflect.Value, text []byte) bool {
	back := zero(v.Type())
	if unmarshalJSON(text, back) != nil {
		return false
	}
	if same := equal(v, back); same || v.Kind() != reflect.Struct {
		return same
	}
	compared := false
	for f, value := range v.Fields() {
		if f.Tag.Get("json") == "-" || !f.IsExported() && !f.Anonymous {
			continue
		}
		if text, err := marshalJSON(usable(value)); err != nil || !hasJSON(usable(back.Field(f.Index[0])), text) {
			return false
		}
		compared = true
	}
	return compared
}

// hasJSON reports whether text is the JSON of v.
func hasJSON(v reflect.Value, text []byte) bool {
	own, err := marshalJSON(v)
	return err == nil && bytes.Equal(own, text)
}

// marshalJSON returns the JSON of v, without its fields that are tagged msgpack:"-".
func marshalJSON(v reflect.Value) (text []byte, err error) {
	defer catchPanic(&err)
	v = addressable(v)
	for i := 0; v.Kind() == reflect.Struct && i < v.NumField(); i++ {
		if v.Type().Field(i).Tag.Get("msgpack") == "-" {
			without := zero(v.Type())
			without.Set(v)
			usable(without.Field(i)).SetZero()
			v = without
		}
	}
	var out bytes.Buffer
	enc := json.NewEncoder(&out)
	enc.SetEscapeHTML(false)
	err = enc.Encode(v.Addr().Interface())
	return bytes.TrimSuffix(out.Bytes(), []byte("\n")), err
}
