package reflectpack

import (
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/vmihailenco/msgpack/v5"
)

// form is the way in which a Go type is stored.
type form int

const (
	byKind form = iota
	asTime
	byEncoder
	byMarshaler
	byBinary
	byText
)

// layout is what encoding and decoding both need to know about a type.
type layout struct {
	form form
	err  error // why the type has no plain form

	readsJSON bool // it has UnmarshalJSON
	readsText bool // it has UnmarshalText
	ownJSON   bool // its methods write and read JSON that the plain form may not give
	showsJSON bool // it has MarshalJSON, and no method that is meant to read that
	viaJSON   bool // encoding/json does not fill it by its kind
	twoForms  bool // encoding/json may write or read it otherwise than in its plain form

	// Of a struct:
	fields   []*field // the stored fields that it declares, in the order in which they are written
	promoted []*field // the stored fields at any depth, but for the embedded structs themselves, by rank
	count    int      // of the stored fields at any depth
	partial  bool     // it has fields that are not stored
	hidden   []int    // the indexes of its fields that are tagged msgpack:"-"
}

var (
	timeType   = reflect.TypeFor[time.Time]()
	byteType   = reflect.TypeFor[byte]()
	rawType    = reflect.TypeFor[json.RawMessage]()
	numberType = reflect.TypeFor[json.Number]()

	jsonMarshaler = reflect.TypeFor[json.Marshaler]()
	textMarshaler = reflect.TypeFor[encoding.TextMarshaler]()

	// ownMethods lists the ways for a type to encode itself, best first.
	ownMethods = []struct {
		form        form
		write, read reflect.Type
	}{
		{byEncoder, reflect.TypeFor[msgpack.CustomEncoder](), reflect.TypeFor[msgpack.CustomDecoder]()},
		{byMarshaler, reflect.TypeFor[msgpack.Marshaler](), reflect.TypeFor[msgpack.Unmarshaler]()},
		{byBinary, reflect.TypeFor[encoding.BinaryMarshaler](), reflect.TypeFor[encoding.BinaryUnmarshaler]()},
		{byText, textMarshaler, reflect.TypeFor[encoding.TextUnmarshaler]()},
	}

	layouts     sync.Map // reflect.Type to *layout
	plainLayout layout
)

func layoutOf(t reflect.Type) *layout {
	if t.Kind() != reflect.Struct && t.PkgPath() == "" {
		return &plainLayout // built in or unnamed, so without methods
	}
	if cached, ok := layouts.Load(t); ok {
		return cached.(*layout)
	}
	l := methodsOf(t)
	if l.err == nil && l.form == byKind && t.Kind() == reflect.Struct {
		l.fields, l.partial, l.err = l.fieldsOf(t, nil, nil)
		slices.SortStableFunc(l.promoted, func(a, b *field) int { return a.rank - b.rank })
	}
	for i := 0; t.Kind() == reflect.Struct && i < t.NumField(); i++ {
		if t.Field(i).Tag.Get("msgpack") == "-" {
			l.hidden = append(l.hidden, i)
		}
	}
	layouts.Store(t, l)
	return l
}

// methodsOf returns that part of the layout of t which its methods decide.
func methodsOf(t reflect.Type) *layout {
	l := new(layout)
	l.form, l.err = formOf(t)
	// Methods for MessagePack are the last word on how a type is stored.
	if t != timeType && !l.ownMsgpack() {
		l.readsJSON, l.readsText = has[json.Unmarshaler](t), has[encoding.TextUnmarshaler](t)
		writes := has[json.Marshaler](t) || has[encoding.TextMarshaler](t)
		l.ownJSON = writes && t != rawType && (l.readsJSON || l.form != byText && l.readsText)
		l.showsJSON = has[json.Marshaler](t) && t != rawType && !l.ownJSON
		l.viaJSON = l.readsJSON || l.readsText || t == numberType
		l.twoForms = l.showsJSON || l.readsJSON || l.viaJSON && l.form != byText
	}
	return l
}

func (l *layout) ownMsgpack() bool { return l.form == byEncoder || l.form == byMarshaler }

func isKind(t reflect.Type, kinds ...reflect.Kind) bool { return slices.Contains(kinds, t.Kind()) }

func pointee(t reflect.Type) reflect.Type {
	if t.Kind() == reflect.Pointer {
		return t.Elem()
	}
	return t
}

// has reports whether t or a pointer to it has the methods of I.
func has[I any](t reflect.Type) bool { return reflect.PointerTo(t).Implements(reflect.TypeFor[I]()) }

// hasMethods reports whether t has a say in its own encoding or decoding.
func hasMethods(t reflect.Type) bool {
	form, err := formOf(t)
	return form != byKind || err != nil || has[json.Unmarshaler](t) || has[encoding.TextUnmarshaler](t)
}

func formOf(t reflect.Type) (form, error) {
	if t.Kind() == reflect.Struct && t.ConvertibleTo(timeType) {
		return asTime, nil
	}
	ptr := reflect.PointerTo(t)
	var oneWay error
	for _, m := range ownMethods {
		if !ptr.Implements(m.write) {
			continue
		}
		// A method that may be an embedded field's would drop the other fields.
		switch embedded := embeddedWith(t, m.write); {
		case embedded == timeType:
			continue
		case embedded != nil && t.NumField() > 1:
			return 0, fmt.Errorf("%v embeds %v, whose %s would leave out the other fields; give that field a name",
				t, embedded, m.write.Method(0).Name)
		}
		if ptr.Implements(m.read) {
			return m.form, nil
		}
		// Going round the method could store a secret that it exists to hide.
		oneWay = fmt.Errorf("%v has %s but no %s", t, m.write.Method(0).Name, m.read.Method(0).Name)
	}
	return byKind, oneWay
}

// embeddedWith returns the type of a field embedded in t that implements iface.
func embeddedWith(t, iface reflect.Type) reflect.Type {
	if t.Kind() != reflect.Struct {
		return nil
	}
	for f := range t.Fields() {
		if f.Anonymous && (f.Type.Implements(iface) || reflect.PointerTo(f.Type).Implements(iface)) {
			return f.Type
		}
	}
	return nil
}
