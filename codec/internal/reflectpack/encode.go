package reflectpack

import (
	"bytes"
	"encoding"
	"encoding/binary"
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
	return append(e.out.Bytes(), version), err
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
	if l.err != nil || l.twoForms {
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
		return e.ownForm(v, l)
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
	if v.Type().Elem() == byteType && v.Kind() == reflect.Slice {
		return e.binary(v.Bytes())
	}
	if v.Type().Elem() == byteType {
		e.wideHeader(msgpcode.Bin32, v.Len())
		e.out.Write(addressable(v).Bytes())
		return nil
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
		if err := e.key(key, steps); err != nil {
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
	if err := e.wire.EncodeMapLen(len(l.fields)); err != nil {
		return err
	}
	for _, f := range l.fields {
		if !v.CanAddr() && !v.Field(f.path[0]).CanInterface() {
			v = addressable(v)
		}
		if err := e.field(f.of(v), f, steps); err != nil {
			return f.failed(err)
		}
	}
	return nil
}

// field writes the key and the value v of f.
func (e *encoder) field(v reflect.Value, f *field, steps int) error {
	start, empty := e.out.Len(), f.omitted && f.isEmpty(v)
	if !empty || !v.IsZero() {
		e.out.Write(f.key)
		if embedded := reflect.Indirect(v); f.inner != nil && embedded.IsValid() && layoutOf(embedded.Type()).showsJSON {
			return e.plain(embedded, layoutOf(embedded.Type()), steps) // it has to stay a map
		}
		// A value that only its IsZero method calls empty need not be a valid one.
		if err := e.value(v, steps); !empty || err == nil && comesBack(v, e.since(start+len(f.key))) {
			return err
		}
		e.out.Truncate(start)
	}
	// The name stays, so that a later type finds a field that it knows.
	e.out.Write(markedKey(f.name))
	return e.wire.EncodeNil()
}

// since returns as an encoding of its own the value that was written at start.
func (e *encoder) since(start int) []byte {
	return slices.Concat(e.out.Bytes()[start:], []byte{version})
}

// comesBack reports whether data decodes to v.
func comesBack(v reflect.Value, data []byte) bool {
	back := zero(v.Type())
	return Decode(data, back) == nil && equal(addressable(v), back)
}

// wideHeader writes a header whose code takes a length of 32 bits.
func (e *encoder) wideHeader(code byte, length int) {
	e.out.Write(binary.BigEndian.AppendUint32([]byte{code}, uint32(length)))
}

// ownForm writes a time, or a value that encodes itself.
func (e *encoder) ownForm(v reflect.Value, l *layout) error {
	if l.form == asTime {
		t := v.Convert(timeType).Interface().(time.Time)
		if l.ownJSON {
			t = t.UTC() // its JSON has the offset, if that matters to it
		}
		return e.time(t)
	}
	self := addressable(v).Addr().Interface()
	switch l.form {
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
