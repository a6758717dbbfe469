package codec

import (
	"fmt"
	"reflect"

	"github.com/rollcall/rollcall/codec/internal/reflectpack"
)

// Msgpack is the default [Codec]. It writes a MessagePack value and one byte
// that gives its version. Its zero value is ready to use.
//
// It follows encoding/json: what that brings back from a store and a read,
// this does, also after the type has changed. Where encoding/json would round a
// number, cut an array or find none of a struct's fields, this gives an error.
// As there, unexported fields are lost unless a method carries them, and stored
// fields that a struct lacks are skipped. docs/values.md lists the differences.
//
// A struct is a map of its exported fields, each named by its msgpack tag, its
// json tag or its Go name. The fields of an embedded struct count as its own. A
// field tagged "-" in either tag is not stored.
//
// A type that encodes itself is asked to, through msgpack.CustomEncoder,
// msgpack.Marshaler, encoding.BinaryMarshaler, encoding.TextMarshaler or
// json.Marshaler, if it has the matching method to decode itself. An exported
// field that a struct's JSON would lose is stored beside that JSON. A type with
// JSON or text methods reads through them what another type has stored.
//
// A time.Time keeps its offset from UTC. An any receives nil, bool, int64, uint64
// above that, float64, string, []byte, time.Time, []any, map[string]any or, if
// some key is not a string, map[any]any. So a struct stored in an any comes back
// as a map, and a type with JSON methods as its JSON.
//
// Values may nest 100 deep and take 64 MiB encoded. Errors name types and
// fields, never values, except as a type's own methods word them.
type Msgpack struct{}

// Marshal returns the encoding of v. It refuses a value that Unmarshal could
// not read back into the same type. Equal maps have equal encodings.
func (Msgpack) Marshal(v any) ([]byte, error) {
	data, err := reflectpack.Encode(reflect.ValueOf(v))
	if err == nil && v != nil {
		if err = reflectpack.Decode(data, reflect.New(reflect.TypeOf(v)).Elem()); err != nil {
			err = fmt.Errorf("it could not be read back: %w", err)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("codec: cannot encode %T: %w", v, err)
	}
	return data, nil
}

// Unmarshal replaces the value that v points to with the one in data. After
// an error that value is zero.
func (Msgpack) Unmarshal(data []byte, v any) error {
	ptr := reflect.ValueOf(v)
	if ptr.Kind() != reflect.Pointer || ptr.IsNil() {
		return fmt.Errorf("codec: cannot decode into %T: want a pointer that is not nil", v)
	}
	target := ptr.Elem()
	target.SetZero()
	if err := reflectpack.Decode(data, target); err != nil {
		target.SetZero()
		return fmt.Errorf("codec: cannot decode %v: %w", target.Type(), err)
	}
	return nil
}
