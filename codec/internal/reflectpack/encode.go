package reflectpack

import (
	"bytes"
	"encoding"
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

type encoder struct {
	out  bytes.Buffer
	wire *msgpack.Encoder
}

// Encode returns the encoding of v; that of the zero Value is nil.
func Encode(v reflect.Value) (data []byte, err error) {
	defer catchPanic(&err)
	e := &encoder{wire: msgpack.GetEncoder()}
	defer msgpack.PutEncoder(e.wire)
	e.wire.Reset(&e.out)
	err = e.value(v, 0)
	return e.out.Bytes(), err
}

func (e *encoder) value(v reflect.Value, steps int) error {
	switch {
	case steps > maxSteps:
		return errTooDeep
	case e.out.Len() > maxSize:
		return errTooLarge
	case !v.IsValid():
		return e.wire.EncodeNil()
	}
	l := layoutOf(v.Type())
	if l.err != nil || l.ownJSON || l.readsJSON && v.Type() != rawType {
		return e.plainOrJSON(v, l, steps)
	}
	return e.plain(v, l, steps)
}

// plain writes v without regard to its JSON methods.
func (e *encoder) plain(v reflect.Value, l *layout, steps int) error {
	if l.err != nil {
		return l.err
	}
	if l.form != byKind {
		return e.ownForm(v, l.form)
	}
	switch kind := v.Kind(); {
	case kind == reflect.Bool:
		return e.wire.EncodeBool(v.Bool())
	case v.CanInt():
		return e.wire.EncodeInt(v.Int())
	case v.CanUint():
		return e.wire.EncodeUint(v.Uint())
	case kind == reflect.Float32:
		return e.wire.EncodeFloat32(float32(v.Float()))
	case kind == reflect.Float64:
		return e.wire.EncodeFloat64(v.Float())
	case kind == reflect.String:
		return e.wire.EncodeString(v.String())
	case kind == reflect.Pointer, kind == reflect.Interface:
		return e.value(v.Elem(), steps+1)
	case (kind == reflect.Slice || kind == reflect.Map) && v.IsNil():
		return e.wire.EncodeNil()
	case kind == reflect.Slice, kind == reflect.Array:
		return e.list(v, steps+1)
	case kind == reflect.Map:
		return e.entries(v, steps+1)
	case kind == reflect.Struct:
		return e.fields(v, l, steps+1)
	default:
		return fmt.Errorf("%v cannot be stored", v.Type())
	}
}

func (e *encoder) list(v reflect.Value, steps int) error {
	if v.Type().Elem() == byteType {
		return e.binary(addressable(v).Bytes())
	}
	if err := e.wire.EncodeArrayLen(v.Len()); err != nil {
		return err
	}
	for i := range v.Len() {
		if err := e.value(v.Index(i), steps); err != nil {
			return err
		}
	}
	return nil
}

// entries writes a map, with its entries in the order of their encodings.
func (e *encoder) entries(v reflect.Value, steps int) error {
	if err := e.wire.EncodeMapLen(v.Len()); err != nil {
		return err
	}
	first := e.out.Len()
	encoded := make([][]byte, 0, v.Len())
	for key, value := range v.Seq2() {
		start := e.out.Len()
		if err := e.value(key, steps); err != nil {
			return err
		}
		if err := e.value(value, steps); err != nil {
			return err
		}
		encoded = append(encoded, bytes.Clone(e.out.Bytes()[start:]))
	}
	slices.SortFunc(encoded, bytes.Compare)
	e.out.Truncate(first)
	for _, entry := range encoded {
		e.out.Write(entry)
	}
	return nil
}

func (e *encoder) fields(v reflect.Value, l *layout, steps int) error {
	start, n := e.out.Len(), len(l.fields)
	if err := e.wire.EncodeMapLen(n); err != nil {
		return err
	}
	first := e.out.Len()
	for _, f := range l.fields {
		if !v.CanAddr() && !v.Field(f.path[0]).CanInterface() {
			v = addressable(v)
		}
		entry, value := e.out.Len(), f.of(v)
		e.out.Write(f.key)
		err := e.value(value, steps)
		if err == nil && f.twoForms {
			e.fieldJSON(value, entry+len(f.key))
		}
		// An empty value is stored if it can be, so that a later type finds a field that it knows.
		if f.omitted && f.isEmpty(value) && (err != nil || !worthStoring(value, e.out.Bytes()[entry+len(f.key):])) {
			e.out.Truncate(entry)
			n--
		} else if err != nil {
			return f.failed(err)
		}
	}
	if n == len(l.fields) {
		return nil
	}
	entries := bytes.Clone(e.out.Bytes()[first:])
	e.out.Truncate(start)
	err := e.wire.EncodeMapLen(n)
	e.out.Write(entries)
	return err
}

// worthStoring reports whether data brings back the empty value v, and is JSON only for a struct.
func worthStoring(v reflect.Value, data []byte) bool {
	back := zero(v.Type())
	return Decode(data, back) == nil && equal(addressable(v), back) && (data[0] != msgpcode.Ext32 || len(layoutOf(v.Type()).fields) > 0)
}

// ownForm writes a time, or a value that encodes itself.
func (e *encoder) ownForm(v reflect.Value, f form) error {
	if f == asTime {
		return e.wire.EncodeTime(v.Convert(timeType).Interface().(time.Time))
	}
	self := addressable(v).Addr().Interface()
	switch f {
	case byEncoder:
		return self.(msgpack.CustomEncoder).EncodeMsgpack(e.wire)
	case byMarshaler:
		data, err := self.(msgpack.Marshaler).MarshalMsgpack()
		e.out.Write(data)
		return err
	case byBinary:
		data, err := self.(encoding.BinaryMarshaler).MarshalBinary()
		if err != nil {
			return err
		}
		return e.binary(data)
	default:
		text, err := self.(encoding.TextMarshaler).MarshalText()
		if err != nil {
			return err
		}
		return e.wire.EncodeString(string(text))
	}
}

// binary differs from EncodeBytes in that it writes no bytes as empty, not nil.
func (e *encoder) binary(data []byte) error {
	err := e.wire.EncodeBytesLen(len(data))
	e.out.Write(data)
	return err
}

// addressable returns v, or a copy of it if v has no address.
func addressable(v reflect.Value) reflect.Value {
	if v.CanAddr() {
		return v
	}
	c := zero(v.Type())
	c.Set(v)
	return c
}

func zero(t reflect.Type) reflect.Value { return reflect.New(t).Elem() }

func equal(a, b reflect.Value) bool {
	return reflect.DeepEqual(a.Addr().Interface(), b.Addr().Interface())
}
