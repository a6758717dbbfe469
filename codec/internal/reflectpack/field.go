package reflectpack

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"

	"github.com/vmihailenco/msgpack/v5"
)

// field is a stored field of a struct, or of a struct that is embedded in it.
type field struct {
	name     string // from the msgpack tag, the json tag or Go
	jsonName string
	key      []byte // name, encoded
	path     []int  // its index, after those of the embedded structs around it
	number   int    // unique in its layout
	rank     int    // lowest for the field that hides the others of its name

	inner []*field // of an embedded struct; nil if that embeds itself or has no plain form

	typ      reflect.Type
	quoted   bool // a boolean, a number or a string that is tagged ",string"
	text     bool // a string that JSON fills as it is
	omitted  bool // tagged to be left out when empty
	omitZero bool // by "omitzero", which asks its IsZero method
}

// fieldsOf lists the stored fields of t, which is the struct of l or is embedded
// in it at path. It also says whether t has other fields.
func (l *layout) fieldsOf(t reflect.Type, path []int, within []reflect.Type) (fields []*field, partial bool, err error) {
	hidden := false
	fields, within = []*field{}, append(slices.Clip(within), t)
	for f := range t.Fields() {
		switch {
		case f.Anonymous && (f.Type == reflect.TypeFor[sync.Mutex]() || f.Type == reflect.TypeFor[sync.RWMutex]()):
		case f.Tag.Get("msgpack") == "-" || f.Tag.Get("json") == "-":
			partial = true
		case f.IsExported(), f.Anonymous && f.Type.Kind() == reflect.Struct:
			next := l.addField(f, path, within)
			if named(fields, []byte(next.name), 0) != nil {
				err = fmt.Errorf("%v has two fields named %q", t, next.name)
			}
			fields = append(fields, next)
		case f.Anonymous && f.Type.Kind() == reflect.Pointer:
			err = fmt.Errorf("%v embeds %v, a pointer to an unexported type, which cannot be set", t, f.Type)
		case f.Type.Size() > 0:
			hidden, partial = true, true
		}
	}
	if hidden && len(fields) == 0 && err == nil {
		err = fmt.Errorf("%v has no exported fields, so its value would be lost", t)
	}
	if err != nil {
		return nil, partial, err
	}
	return fields, partial, nil
}

func (l *layout) addField(f reflect.StructField, path []int, within []reflect.Type) *field {
	msgpackName, _, _ := strings.Cut(f.Tag.Get("msgpack"), ",")
	tag, t := strings.Split(f.Tag.Get("json"), ","), pointee(f.Type)
	out := &field{
		name:     cmp.Or(msgpackName, tag[0], f.Name),
		jsonName: cmp.Or(tag[0], f.Name),
		path:     slices.Concat(path, f.Index),
		number:   l.count,
		rank:     2 * len(path),
		quoted:   isScalar(t) && slices.Contains(tag[1:], "string"),
		text:     t.Kind() == reflect.String && !has[json.Unmarshaler](t),
		typ:      f.Type,
		omitZero: slices.Contains(tag[1:], "omitzero"),
	}
	l.count++
	if tag[0] == "" {
		out.rank++
	}
	out.omitted = out.omitZero || slices.Contains(tag[1:], "omitempty") && !isKind(f.Type, reflect.Struct, reflect.Array)
	if !f.Anonymous || tag[0] != "" || t.Kind() != reflect.Struct || hasMethods(t) {
		out.key, _ = msgpack.Marshal(out.name) // a string always encodes
		l.promoted = append(l.promoted, out)
	} else if out.key = markedKey(out.name); !slices.Contains(within, t) {
		out.inner, _, _ = l.fieldsOf(t, out.path, within) // the layout of t reports its error
	}
	return out
}

// isScalar reports whether the option ",string" applies to t.
func isScalar(t reflect.Type) bool {
	return (reflect.Bool <= t.Kind() && t.Kind() <= reflect.Float64 || t.Kind() == reflect.String) && !hasMethods(t)
}

// named returns the field of just that name, or nil. It looks first at the index guess.
func named(fields []*field, name []byte, guess int) *field {
	if guess < len(fields) && fields[guess].name == string(name) {
		return fields[guess]
	}
	return first(fields, func(f *field) bool { return f.name == string(name) })
}

// find returns the field that encoding/json would fill for a name, or nil.
func (l *layout) find(name string) *field {
	return cmp.Or(
		first(l.promoted, func(f *field) bool { return f.name == name || f.jsonName == name }),
		first(l.promoted, func(f *field) bool { return strings.EqualFold(f.jsonName, name) }))
}

func first(fields []*field, match func(*field) bool) *field {
	if i := slices.IndexFunc(fields, match); i >= 0 {
		return fields[i]
	}
	return nil
}

// of returns the value of f in v, which declares it and, if f is unexported, must have an address.
func (f *field) of(v reflect.Value) reflect.Value { return usable(v.Field(f.path[0])) }

// usable lifts the ban on setting an unexported embedded struct and on calling its methods.
func usable(v reflect.Value) reflect.Value {
	if v.CanInterface() {
		return v
	}
	return reflect.NewAt(v.Type(), v.Addr().UnsafePointer()).Elem()
}

// isEmpty reports whether the tag of f takes its value v for empty.
func (f *field) isEmpty(v reflect.Value) bool {
	if z, ok := addressable(v).Addr().Interface().(interface{ IsZero() bool }); ok && f.omitZero {
		return z.IsZero()
	}
	return v.IsZero()
}

// failed says that err arose in f. Too deep a path would only hide the cause.
func (f *field) failed(err error) error {
	if err == nil || errors.Is(err, errTooDeep) {
		return err
	}
	return fmt.Errorf("field %s: %w", f.name, err)
}
