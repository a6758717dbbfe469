package reflectpack

import (
	"bytes"
	"cmp"
	"encoding/json"
	"reflect"
	"slices"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// plainOrJSON writes a value that has JSON or text methods, or no plain form.
// Its JSON comes first, since that is what a later type will read.
func (e *encoder) plainOrJSON(v reflect.Value, l *layout, steps int) error {
	v, start := addressable(v), e.out.Len()
	// This comes first because MarshalJSON would follow a cycle until the stack ends.
	plainErr := e.plain(v, l, steps)
	if pastLimit(plainErr) {
		return plainErr
	}
	text, err := marshalJSON(v)
	switch {
	case err != nil && l.ownJSON && (l.partial || plainErr != nil):
		return err
	case err != nil && plainErr != nil:
		return plainErr
	case err != nil:
		e.addJSON(start, nil)
	case plainErr != nil:
		// A type's own methods are believed, unless they may be an embedded field's.
		borrowed := cmp.Or(embeddedWith(v.Type(), jsonMarshaler), embeddedWith(v.Type(), textMarshaler)) != nil
		if (!l.ownJSON || borrowed) && !survives(v, text) {
			return plainErr
		}
		e.replaceWithJSON(start, text)
	default:
		return e.chooseForm(v, l, start, text)
	}
	return nil
}

// chooseForm replaces the plain form of v, just written at start, with its JSON
// text. It keeps as much of the plain form as it takes to bring v back.
func (e *encoder) chooseForm(v reflect.Value, l *layout, start int, text []byte) error {
	plain, fromText, fromPlain := e.since(start), zero(v.Type()), zero(v.Type())
	d := newDecoder(len(plain) + len(text))
	defer d.release()
	readable := d.fromJSON(text, fromText) == nil
	// A pointer to v would come back nil from null alone.
	enough := readable && (string(text) != "null" || plain[0] == msgpcode.Nil)
	if enough && equal(v, fromText) {
		e.replaceWithJSON(start, text)
		return nil
	}
	if err := d.parse(plain); err != nil {
		return err
	}
	plainErr := d.plain(fromPlain, l, &d.nodes[0], 0)
	switch opens := plainErr == nil; {
	case readable && len(l.fields) > 0 && !l.showsJSON:
		lost, err := d.lostFields(v, fromText, fromPlain, plainErr, text)
		if err != nil || len(lost) > 0 || !enough {
			e.out.Truncate(start)
			return cmp.Or(err, e.jsonAndFields(text, lost))
		}
		e.replaceWithJSON(start, text)
	case opens && enough && equal(fromText, fromPlain):
		e.replaceWithJSON(start, text)
	case opens && (l.showsJSON || hasJSON(fromPlain, text)):
		e.addJSON(start, text)
	case readable && (!opens || !equal(v, fromPlain)):
		e.replaceWithJSON(start, text)
	default:
		e.addJSON(start, nil)
	}
	return nil
}

func (e *encoder) replaceWithJSON(start int, text []byte) {
	e.out.Truncate(start)
	e.json(text)
}

// addJSON joins text to the plain form that was just written at start.
func (e *encoder) addJSON(start int, text []byte) {
	plain := bytes.Clone(e.out.Bytes()[start:])
	e.out.Truncate(start)
	e.wideHeader(msgpcode.Array32, 2)
	e.json(text)
	e.out.Write(plain)
}

func (e *encoder) json(text []byte) {
	e.wideHeader(msgpcode.Ext32, len(text))
	e.out.WriteByte(jsonExt)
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

// lostFields returns those entries of the parsed plain form of the struct v that
// its JSON text does not bring back. It is given what each form decodes to.
func (d *decoder) lostFields(v, fromText, fromPlain reflect.Value, plainErr error, text []byte) (lost [][]byte, err error) {
	root := &d.nodes[0]
	if err := d.either(fromPlain, root, plainErr, text); err != nil {
		return nil, err
	}
	for i, f := range layoutOf(v.Type()).fields {
		// A method may give a default to a field that was only left out for being empty.
		defaulted := (f.omitted || f.typ.Kind() == reflect.Struct) && f.of(v).IsZero() && !f.of(fromText).IsZero()
		if entry := d.items(root)[2*i:]; defaulted && plainErr == nil || !equal(f.of(fromPlain), f.of(fromText)) {
			lost = append(lost, d.data[entry[0].raw.from:entry[1].raw.to])
		}
	}
	return lost, nil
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
	if v.Type() == rawType && json.Valid(v.Bytes()) {
		return v.Bytes(), nil // with its spaces
	}
	if v, _, err = withoutHidden(addressable(v), 0); err != nil {
		return nil, err
	}
	var out bytes.Buffer
	enc := json.NewEncoder(&out)
	enc.SetEscapeHTML(false)
	err = enc.Encode(addressable(v).Addr().Interface())
	return bytes.TrimSuffix(out.Bytes(), []byte("\n")), err
}
