package codec

import (
	"errors"
	"fmt"
	"reflect"
	"runtime"
)

// Msgpack is the default [Codec]. It writes MessagePack, and its zero value is
// ready to use.
//
// A struct is a map of its exported fields, each named by its msgpack tag, its
// json tag or its Go name; tag options are ignored, and an embedded struct is
// a field like any other. A field tagged "-" in either tag is never stored.
// Stored fields that a struct lacks are skipped, so a type can gain and lose
// fields between releases, but one that shares no field with the stored value
// is the wrong type.
//
// A type that encodes itself is asked to, through msgpack.CustomEncoder,
// msgpack.Marshaler, encoding.BinaryMarshaler or encoding.TextMarshaler, and
// must have the matching method to decode itself.
//
// A number is converted only if it stays exactly the same, and a float never
// becomes an integer. Times come back in UTC. An any receives nil, bool,
// int64, float64, string, []byte, time.Time, []any, map[string]any or, if
// some key is not a string, map[any]any; so a struct stored in an any comes
// back as a map.
//
// Values may nest 100 deep and take 64 MiB encoded. Errors name types and
// fields, never values, except as a type's own methods word them.
type Msgpack struct{}

const (
	maxDepth = 100      // of arrays and maps in the encoding
	maxSteps = 1000     // of recursion through a Go value, pointers included
	maxSize  = 64 << 20 // of an encoding
)

var (
	errTooDeep  = fmt.Errorf("value is cyclic or nested more than %d deep", maxDepth)
	errTooLarge = errors.New("value is too large")
)

// Marshal returns the encoding of v. It refuses a value that Unmarshal could
// not read back into the same type. Equal maps have equal encodings.
func (Msgpack) Marshal(v any) ([]byte, error) {
	data, err := encode(reflect.ValueOf(v))
	if err == nil && v != nil {
		if err = decode(data, reflect.New(reflect.TypeOf(v)).Elem()); err != nil {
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
	if err := decode(data, target); err != nil {
		target.SetZero()
		return fmt.Errorf("codec: cannot decode %v: %w", target.Type(), err)
	}
	return nil
}

// catchPanic, when deferred, turns a panic in a type's own method into an
// error. It repeats only the runtime's words, since others may hold the value.
func catchPanic(err *error) {
	switch p := recover().(type) {
	case nil:
	case runtime.Error:
		*err = fmt.Errorf("panic: %w", p)
	default:
		*err = fmt.Errorf("panic with a value of type %T", p)
	}
}

// inField says where err arose. Too deep a path would only bury the cause.
func inField(name string, err error) error {
	if errors.Is(err, errTooDeep) {
		return err
	}
	return fmt.Errorf("field %s: %w", name, err)
}
