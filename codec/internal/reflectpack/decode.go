package reflectpack

import (
	"bytes"
	"cmp"
	"encoding"
	"errors"
	"fmt"
	"math"
	"reflect"
	"sync"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// decoder fills a Go value from a tree.
type decoder struct {
	tree
	budget uint64 // bytes that may still be allocated
	unused int    // counts the stored fields that found no place
}

var decoders = sync.Pool{New: func() any {
	d := new(decoder)
	d.wire = msgpack.NewDecoder(&d.rest)
	return d
}}

// newDecoder returns a decoder with the budget for size stored bytes.
func newDecoder(size int) *decoder {
	d := decoders.Get().(*decoder)
	d.budget = baseBudget + budgetPerByte*uint64(size)
	return d
}

func (d *decoder) release() {
	d.data = nil
	d.rest.Reset(nil)
	decoders.Put(d)
}

// Decode fills v, which must be zero.
func Decode(data []byte, v reflect.Value) (err error) {
	defer catchPanic(&err)
	d := newDecoder(len(data))
	defer d.release()
	if err := d.parse(data); err != nil {
		return err
	}
	return d.value(v, &d.nodes[0], 0)
}

// spend accounts for n values of the given size.
func (d *decoder) spend(n int, size uintptr) error {
	if size > 0 && uint64(n) > d.budget/uint64(size) {
		return errTooLarge
	}
	d.budget -= uint64(n) * uint64(size)
	return nil
}

// allocate gives v something to point to, if it is a nil pointer.
func (d *decoder) allocate(v reflect.Value) (err error) {
	if v.Kind() == reflect.Pointer && v.IsNil() {
		if err = d.spend(1, v.Type().Elem().Size()); err == nil {
			v.Set(reflect.New(v.Type().Elem()))
		}
	}
	return err
}

func mismatch(n *node, v reflect.Value) error {
	return fmt.Errorf("found %s, want %v", n.kind, v.Type())
}

func (d *decoder) value(v reflect.Value, n *node, steps int) error {
	switch l := layoutOf(v.Type()); {
	case steps > maxSteps:
		return errTooDeep
	case n.kind == wireJSON:
		return d.fromJSON(d.bytes(n.body), v)
	case (n.partial || n.kind == wireBoth) && v.Kind() == reflect.Pointer:
		return d.pointerOrNull(v, n, steps)
	case n.partial:
		return d.withFields(v, l, n, steps)
	case n.kind == wireBoth:
		return d.both(v, l, n, steps)
	case d.old:
		return d.oldValue(v, l, n, steps)
	case l.viaJSON:
		return d.byMethods(v, l, n, steps)
	default:
		return d.plain(v, l, n, steps)
	}
}

// entry reads the value n of a map or a struct, with any JSON that its key was given.
func (d *decoder) entry(v reflect.Value, key, n *node, steps int) error {
	err := d.value(v, n, steps)
	if key.kind == wireString && key.json != (span{}) {
		return d.either(v, n, err, d.bytes(key.json))
	}
	return err
}

// plain reads the plain form of v or, failing that, what converts to it.
func (d *decoder) plain(v reflect.Value, l *layout, n *node, steps int) error {
	switch got, kind := n.kind, v.Kind(); {
	case l.err != nil:
		return d.convert(v, n, steps, l.err)
	case l.form != byKind:
		return d.ownForm(v, l.form, n, steps)
	case got == wireString && kind == reflect.String:
		v.SetString(string(d.bytes(n.body)))
		return nil
	case got == wireBool && kind == reflect.Bool:
		v.SetBool(d.firstByte(n) == msgpcode.True)
		return nil
	case got == wireInt && (v.CanInt() || v.CanUint() || v.CanFloat()):
		return d.integer(v, n)
	case got == wireFloat && v.CanFloat():
		return d.float(v, n)
	case got == wireMap && kind == reflect.Struct:
		return d.fields(v, l, n, steps+1)
	case got == wireMap && kind == reflect.Map:
		return d.entries(v, n, steps+1)
	case got == wireNil && isKind(v.Type(), reflect.Pointer, reflect.Interface, reflect.Slice, reflect.Map):
		return nil
	case (kind == reflect.Slice || kind == reflect.Array) && (got == wireArray || got == wireBinary && v.Type().Elem() == byteType):
		return d.list(v, n, steps+1)
	case kind == reflect.Pointer:
		if err := d.allocate(v); err != nil {
			return err
		}
		return d.value(v.Elem(), n, steps+1)
	case kind == reflect.Interface && v.NumMethod() == 0:
		return d.untyped(v, n, steps+1)
	default:
		return d.convert(v, n, steps, mismatch(n, v))
	}
}

func (d *decoder) list(v reflect.Value, n *node, steps int) (err error) {
	count := int(n.body.to - n.body.from)
	if v.Kind() == reflect.Slice {
		if err := d.spend(count, v.Type().Elem().Size()); err != nil {
			return err
		}
		v.Set(reflect.MakeSlice(v.Type(), count, count))
	} else if count > v.Len() {
		return fmt.Errorf("found %d elements, want %v", count, v.Type())
	}
	if n.kind == wireBinary {
		copy(v.Bytes(), d.bytes(n.body))
		return nil
	}
	for i := 0; i < count && err == nil; i++ {
		err = d.value(v.Index(i), &d.items(n)[i], steps)
	}
	return err
}

func (d *decoder) entries(v reflect.Value, n *node, steps int) (err error) {
	t, items := v.Type(), d.items(n)
	if n.hasMarks {
		items, err = d.visible(n)
	}
	if err := cmp.Or(err, d.spend(len(items)/2, t.Key().Size()+t.Elem().Size())); err != nil {
		return err
	}
	v.Set(reflect.MakeMapWithSize(t, len(items)/2))
	if len(items) == 0 {
		return nil
	}
	key, value := zero(t.Key()), zero(t.Elem())
	for i := 0; i < len(items); i += 2 {
		key.SetZero()
		value.SetZero()
		if err := d.key(key, &items[i], steps); err != nil {
			return err
		}
		if !key.Comparable() {
			return fmt.Errorf("found an array, a map or bytes as a key of %v", t)
		}
		if err := d.entry(value, &items[i], &items[i+1], steps); err != nil {
			return err
		}
		v.SetMapIndex(key, value)
	}
	if v.Len() != len(items)/2 {
		return fmt.Errorf("found the same key twice in %v", t)
	}
	return nil
}

// untyped fills an any, by way of the one Go type for each stored type.
func (d *decoder) untyped(v reflect.Value, n *node, steps int) error {
	t := untypedAs[n.kind]
	if d.firstByte(n) == msgpcode.Uint64 && d.bytes(n.raw)[1] > math.MaxInt8 {
		t = reflect.TypeFor[uint64]()
	}
	if err := d.spend(1, t.Size()); err != nil {
		return err
	}
	typed := zero(t)
	if err := d.plain(typed, layoutOf(t), n, steps); err != nil {
		return err
	}
	if n.kind == wireMap {
		typed = reflect.ValueOf(withStringKeys(typed.Interface().(map[any]any)))
	}
	v.Set(typed)
	return nil
}

var untypedAs = [...]reflect.Type{
	wireBool:   reflect.TypeFor[bool](),
	wireInt:    reflect.TypeFor[int64](),
	wireFloat:  reflect.TypeFor[float64](),
	wireString: reflect.TypeFor[string](),
	wireBinary: reflect.TypeFor[[]byte](),
	wireArray:  reflect.TypeFor[[]any](),
	wireMap:    reflect.TypeFor[map[any]any](),
	wireExt:    timeType,
}

// withStringKeys returns m as a map[string]any if its keys allow that.
func withStringKeys(m map[any]any) any {
	named := make(map[string]any, len(m))
	for key, value := range m {
		name, ok := key.(string)
		if !ok {
			return m
		}
		named[name] = value
	}
	return named
}

// ownForm reads a time, or a value that decodes itself. The type's method is
// given a copy of its own part of the data.
func (d *decoder) ownForm(v reflect.Value, f form, n *node, steps int) error {
	switch self := v.Addr().Interface(); {
	case f == asTime && n.kind == wireExt:
		return d.time(v, n)
	case f == byEncoder:
		rest := bytes.NewReader(bytes.Clone(d.bytes(n.raw)))
		err := self.(msgpack.CustomDecoder).DecodeMsgpack(msgpack.NewDecoder(rest))
		if err == nil && rest.Len() > 0 {
			err = errors.New("DecodeMsgpack left part of its value unread")
		}
		return err
	case f == byMarshaler:
		return self.(msgpack.Unmarshaler).UnmarshalMsgpack(bytes.Clone(d.bytes(n.raw)))
	case f == byBinary && n.kind == wireBinary:
		return self.(encoding.BinaryUnmarshaler).UnmarshalBinary(bytes.Clone(d.bytes(n.body)))
	case f == byText && n.kind == wireString:
		return self.(encoding.TextUnmarshaler).UnmarshalText(bytes.Clone(d.bytes(n.body)))
	default:
		return d.convert(v, n, steps, mismatch(n, v))
	}
}
