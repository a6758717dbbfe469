// Package valuegen makes values of random types, and later versions of those
// types, for tests of the codec. It imports only the standard library, so that
// it builds with the first release too.
package valuegen

import (
	"encoding/json"
	"fmt"
	"math/big"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"strings"
	"time"
)

// Case is a value, and the type that its own may have become.
type Case struct {
	Value any // a pointer
	Later reflect.Type
}

// New returns the Case for a seed.
func New(seed uint64) Case {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0))}
	s := g.shape(3, true)
	v := reflect.New(s.now)
	s.fill(v.Elem())
	return Case{v.Interface(), s.later}
}

// shape is a type, its later version, and a way to make values of the first.
type shape struct {
	now, later reflect.Type
	fill       func(reflect.Value)
}

type generator struct {
	*rand.Rand
	names int
}

func (g *generator) oneIn(n int) bool { return g.IntN(n) == 0 }

func pick[T any](g *generator, list ...T) T { return list[g.IntN(len(list))] }

func (g *generator) name() string {
	g.names++
	return fmt.Sprint("Name", g.names)
}

func (g *generator) shape(depth int, mayChange bool) shape {
	var s shape
	switch kind := g.IntN(8); {
	case depth == 0 || kind == 0:
		s = g.leaf(mayChange)
	case kind < 4:
		s = g.container(g.shape(depth-1, mayChange), mayChange)
	default:
		s = g.structure(depth-1, mayChange)
	}
	if mayChange && g.oneIn(8) {
		s.later = reflect.PointerTo(s.later)
	}
	return s
}

// successors lists what a type may become.
var successors = map[reflect.Type][]any{
	reflect.TypeFor[int]():             {int16(0), uint64(0), 0.0, json.Number(""), big.Int{}, Cents(0), Maybe{}, json.RawMessage{}},
	reflect.TypeFor[float32]():         {0.0, json.Number("")},
	reflect.TypeFor[float64]():         {float32(0), 0, Cents(0)},
	reflect.TypeFor[string]():          {[]byte{}, time.Time{}, Color(0), Level(0), json.RawMessage{}},
	reflect.TypeFor[[2]byte]():         {[]int{}, [3]byte{}},
	reflect.TypeFor[[]int]():           {json.RawMessage{}, []byte{}},
	reflect.TypeFor[[]string]():        {Set{}, [2]string{}},
	reflect.TypeFor[time.Time]():       {""},
	reflect.TypeFor[json.Number]():     {0, 0.0},
	reflect.TypeFor[json.RawMessage](): {0, map[string]any{}, struct{ A []any }{}},
	reflect.TypeFor[*big.Int]():        {0, json.Number("")},
	reflect.TypeFor[Level]():           {""},
	reflect.TypeFor[Price]():           {wirePrice{}, map[string]any{}, json.RawMessage{}},
	reflect.TypeFor[Maybe]():           {new(int)},
	reflect.TypeFor[Set]():             {[]string{}},
	reflect.TypeFor[Color]():           {Color(0), ""},
	reflect.TypeFor[Cents]():           {Cents(0), 0.0, json.Number("")},
	reflect.TypeFor[Date]():            {Date{}, ""},
	reflect.TypeFor[ID]():              {ID{}, ""},
	reflect.TypeFor[netip.Addr]():      {netip.Addr{}, ""},
}

func (g *generator) leaf(mayChange bool) shape {
	if g.oneIn(12) {
		t := reflect.TypeFor[any]()
		held := pick[any](g, "tea", 3, 0.5, []any{nil, true}, map[string]any{"k": []int{1}}, Set{map[string]bool{"a": true}})
		return shape{t, t, func(v reflect.Value) { v.Set(reflect.ValueOf(held)) }}
	}
	sample := reflect.ValueOf(pick(g, Samples()...))
	s := shape{sample.Type(), sample.Type(), func(v reflect.Value) { v.Set(sample) }}
	for _, next := range successors[s.now] {
		if mayChange && g.oneIn(3) {
			s.later = reflect.TypeOf(next)
		}
	}
	return s
}

func (g *generator) container(of shape, mayChange bool) shape {
	changes := mayChange && g.oneIn(3)
	each := func(v reflect.Value) {
		for i := range v.Len() {
			of.fill(v.Index(i))
		}
	}
	var s shape
	switch g.IntN(4) {
	case 0:
		s = shape{reflect.PointerTo(of.now), reflect.PointerTo(of.later), func(v reflect.Value) {
			if !g.oneIn(4) {
				v.Set(reflect.New(of.now))
				of.fill(v.Elem())
			}
		}}
		if changes {
			s.later = of.later
		}
	case 1:
		s = shape{reflect.ArrayOf(2, of.now), reflect.ArrayOf(2, of.later), each}
		if changes {
			s.later = pick(g, reflect.SliceOf(of.later), reflect.ArrayOf(3, of.later))
		}
	case 2:
		s = shape{reflect.SliceOf(of.now), reflect.SliceOf(of.later), func(v reflect.Value) {
			if n := g.IntN(4) - 1; n >= 0 {
				v.Set(reflect.MakeSlice(v.Type(), n, n))
				each(v)
			}
		}}
		if changes {
			s.later = reflect.ArrayOf(2, of.later)
		}
	default:
		keys := pick(g, [2]any{"k", ""}, [2]any{"7", 0}, [2]any{-7, ""}, [2]any{uint8(7), 0}, [2]any{Level(2), ""}, [2]any{"0102", ID{}}, [2]any{ID{1, 2}, ID{}},
			[2]any{ID{1, 2}, ""}, [2]any{12, Cents(0)}, [2]any{Cents(12), ""}, [2]any{12, Level(0)})
		key := reflect.ValueOf(keys[0])
		s = shape{reflect.MapOf(key.Type(), of.now), reflect.MapOf(key.Type(), of.later), func(v reflect.Value) {
			element := reflect.New(of.now).Elem()
			of.fill(element)
			v.Set(reflect.MakeMap(v.Type()))
			v.SetMapIndex(key, element)
		}}
		if changes {
			s.later = reflect.MapOf(reflect.TypeOf(keys[1]), of.later)
		}
	}
	return s
}

func (g *generator) structure(depth int, mayChange bool) shape {
	var now, later []reflect.StructField
	var fills []func(reflect.Value)
	for i := range 1 + g.IntN(4) {
		f, successors, fill := g.field(depth, mayChange)
		if mayChange && i > 0 && g.oneIn(8) {
			successors = []reflect.StructField{{Name: g.name(), Type: f.Type}} // one goes, and another comes
		}
		now, later, fills = append(now, f), append(later, successors...), append(fills, fill)
	}
	if mayChange {
		g.Shuffle(len(later), func(i, j int) { later[i], later[j] = later[j], later[i] })
		if n := g.IntN(len(later)); g.oneIn(4) {
			later = append(later[:n:n], reflect.StructField{Name: g.name(), Type: reflect.StructOf(later[n:]), Anonymous: true})
		}
	}
	if g.oneIn(4) {
		secret := reflect.StructField{Name: g.name(), Type: reflect.TypeFor[string](), Tag: `json:"-"`}
		now, later = append(now, secret), append(later, secret)
		fills = append(fills, func(v reflect.Value) { v.SetString(Secret) })
	}
	return shape{reflect.StructOf(now), reflect.StructOf(later), func(v reflect.Value) {
		for i, fill := range fills {
			fill(v.Field(i))
		}
	}}
}

// Secret is the value of each field that is tagged "-".
const Secret = "hunter2"

// field returns a field, the fields that take its place later, and a way to fill it.
func (g *generator) field(depth int, mayChange bool) (reflect.StructField, []reflect.StructField, func(reflect.Value)) {
	if depth > 0 && g.oneIn(4) {
		return g.embedded(g.structure(depth-1, mayChange), mayChange)
	}
	name, option := g.name(), pick(g, "", "", "", ",omitempty", ",omitzero", ",string")
	s := g.shape(g.IntN(depth+1), mayChange && option == "")
	spell := func(t reflect.Type) reflect.StructField {
		tag := pick(g, "", name, strings.ToLower(name), strings.ToUpper(name))
		f := reflect.StructField{Name: name, Type: t, Tag: reflect.StructTag(`json:"` + tag + option + `"`)}
		if tag != "" && g.oneIn(2) {
			f.Name = g.name()
		}
		return f
	}
	now := spell(s.now)
	later, fill := now, s.fill
	if mayChange {
		if kind := s.now.Kind(); option == ",string" && s.now.PkgPath() == "" && kind <= reflect.Float64 && g.oneIn(2) {
			option, s.later = "", reflect.TypeFor[string]()
		}
		later = spell(s.later)
	}
	if strings.HasPrefix(option, ",omit") && g.oneIn(2) {
		fill = func(reflect.Value) {}
	}
	return now, []reflect.StructField{later}, fill
}

func (g *generator) embedded(s shape, mayChange bool) (reflect.StructField, []reflect.StructField, func(reflect.Value)) {
	now, fill := reflect.StructField{Name: g.name(), Type: s.now, Anonymous: true}, s.fill
	later := reflect.StructField{Name: now.Name, Type: s.later, Anonymous: true}
	if g.oneIn(3) {
		now.Type, later.Type = reflect.PointerTo(s.now), reflect.PointerTo(s.later)
		fill = func(v reflect.Value) {
			v.Set(reflect.New(s.now))
			s.fill(v.Elem())
		}
	}
	switch {
	case mayChange && g.oneIn(3):
		var flat []reflect.StructField
		for f := range s.later.Fields() {
			flat = append(flat, f)
		}
		return now, flat, fill
	case mayChange && g.oneIn(2):
		later.Name = g.name()
	}
	return now, []reflect.StructField{later}, fill
}
