package codec_test

import (
	"encoding/json"
	"math"
	"math/big"
	"net/netip"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/test/rigs/valuegen"
)

type (
	// hider hides a field of its embedded struct.
	hider struct {
		base
		Version string
	}
	optional struct {
		*Audit
		N int
	}
	Audit struct {
		base
		By string
	}
	// Label has the name of its own field.
	Label    struct{ Label string }
	labelled struct {
		Label
		N int
	}
	// Limits has the name of its own field too, and that field is a map.
	Limits  struct{ Limits map[string]int }
	limited struct {
		Limits
		N int
	}
	priced struct {
		valuegen.Price
		Count int
	}
	host struct {
		netip.Addr
		Name string
	}
	sparse struct {
		N     int            `json:",omitempty"`
		F     func()         `json:",omitzero"`
		Color valuegen.Color `json:",omitempty"`
		Maybe valuegen.Maybe `json:",omitzero"`
	}
	longNames struct {
		Color valuegen.Color `json:"a_name_that_is_too_long_for_the_shortest_header"`
	}
)

var (
	price     = valuegen.NewPrice("EUR", 1250)
	eastNoon  = noon.In(time.FixedZone("east", 7200))
	midnight  = noon.Truncate(24 * time.Hour)
	someShape = valuegen.Drawing{Shapes: []valuegen.Shape{valuegen.Circle{Radius: 2}}}
)

// frozen names the values in testdata/old.txt, and lists what each opens as.
// The first in each list is the value that was stored.
var frozen = map[string][]any{
	"string":            {"dark"},
	"integer":           {12, 12.0, valuegen.Cents(12), json.Number("12")},
	"infinity":          {math.Inf(1)},
	"order":             {sampleOrder()},
	"embedded":          {person{base{3}, "alice"}, flat{3, "alice"}, rebased{"alice", revision{3}}},
	"embedded-last":     {rebased{"alice", revision{3}}},
	"embedded-twice":    {optional{&Audit{base{3}, "bob"}, 1}, Audit{base{3}, "bob"}},
	"embedded-nil":      {optional{N: 1}, struct{ N int }{1}},
	"embedded-zero":     {optional{Audit: &Audit{}}},
	"embedded-hidden":   {hider{base{3}, "three"}, struct{ Version string }{"three"}},
	"embedded-namesake": {labelled{Label{"x"}, 1}},
	"embedded-map":      {limited{Limits{map[string]int{"Limits": 2}}, 1}},
	"embedded-as-map":   {person{base{3}, "alice"}, map[string]any{"Version": int64(3), "Name": "alice"}},
	"embedded-moved":    {rebased{"alice", revision{3}}, flat{3, "alice"}, person{base{3}, "alice"}},
	"embedded-methods":  {priced{price, 2}},
	"embedded-address":  {host{Addr: netip.MustParseAddr("192.0.2.1")}},
	"nested":            {owned{"alice", revision{3}}, flat{Name: "alice"}},
	"loose":             {looseSample},
	"sparse":            {sparse{N: 1}},
	"long-name":         {longNames{1}},
	"price":             {price, &price, map[string]any{"currency": "EUR", "cents": 1250.0}},
	"prices":            {map[string][]*valuegen.Price{"a": {&price, nil}}},
	"by-pointer":        {byPointer{Note: "kept", n: 3}},
	"login":             {login{"kept", noon}},
	"redacted":          {redacted{"kept"}},
	"renamed":           {renamed{1, 2, "t"}},
	"chain":             {chain{&chain{&chain{}}}},
	"maybe":             {valuegen.Maybe{Valid: true, N: 3}, 3},
	"maybe-not":         {inField(valuegen.Maybe{N: 1})},
	"drawing":           {someShape},
	"drawing-in-field":  {inField(someShape)},
	"color":             {valuegen.Color(1), 1},
	"color-in-field":    {inField(valuegen.Color(1)), inField(1), inField("red")},
	"color-invalid":     {inField(valuegen.Color(7))},
	"colors-in-field":   {inField([]valuegen.Color{1, 1}), inField([]string{"red", "red"})},
	"cents-in-field":    {inField(valuegen.Cents(1234)), inField(12.34)},
	"date-in-field":     {inField(valuegen.Date(noon))},
	"day-in-field":      {inField(valuegen.Date(midnight)), inField("2026-03-04")},
	"ids":               {[]valuegen.ID{{1, 2}}},
	"id-in-field":       {inField(valuegen.ID{1, 2}), inField("0102")},
	"big-in-field":      {inField(big.NewInt(-7)), inField(-7)},
	"raw":               {json.RawMessage(`{"Version":2}`), revision{2}},
	"pair":              {inField(pair{1, 2})},
	"extension":         {raw{[]byte{0xd4, 'J', '7'}}},
	"set":               {fromJSON[valuegen.Set](`["a","b"]`), []string{"a", "b"}},
	"settings":          {fromJSON[valuegen.Settings](`{"Theme":"dark"}`)},
	"path":              {fromJSON[valuegen.Path](`[[1,2,3]]`)},
	"path-in-field":     {inField(fromJSON[valuegen.Path](`[[1,2,3]]`)), inField([][3]int{{1, 2, 3}})},
}

func fromJSON[T any](text string) (v T) {
	if err := json.Unmarshal([]byte(text), &v); err != nil {
		panic(err)
	}
	return v
}

type oldValue struct {
	commit, name string
	data         []byte
}

func oldValues(t testing.TB) (all []oldValue) {
	t.Helper()
	file, err := os.ReadFile("testdata/old.txt")
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(file)) {
		if words := strings.Fields(line); words[0] != "#" {
			all = append(all, oldValue{words[0], words[1], unhex(t, words[2])})
		}
	}
	return all
}

func TestOldEncodingsOpen(t *testing.T) {
	seen := map[string]bool{}
	for _, old := range oldValues(t) {
		seen[old.name] = true
		for _, want := range frozen[old.name] {
			got := reflect.New(reflect.TypeOf(want))
			if err := mp.Unmarshal(old.data, got.Interface()); err != nil || !reflect.DeepEqual(got.Elem().Interface(), want) {
				t.Errorf("%s of %s opens as %#v, %v; want %#v", old.name, old.commit, got.Elem(), err, want)
			}
		}
	}
	if len(seen) != len(frozen) {
		t.Errorf("the file has %d of the %d values", len(seen), len(frozen))
	}
}

func TestTheOldValuesStillComeBack(t *testing.T) {
	for _, values := range frozen {
		convert(t, values[0], values[0])
	}
}

// These bytes are the same whether the type or its underlying type wrote them.
func TestAnAmbiguousOldValueOpensAsTheTypeThatCouldHaveWrittenIt(t *testing.T) {
	for data, want := range map[string]any{
		"0c":                   valuegen.Cents(12),
		"81 a146 0c":           inField(dollars(12)),
		"cb 4059000000000000":  celsius(100),
		"c3":                   optOut(true),
		"a3 414243":            lower("ABC"),
		"81 a3414243 01":       map[lower]int{"ABC": 1},
		"92 01 02":             backward{1, 2},
		"81 a6416d6f756e74 0c": wallet{12},
	} {
		got := reflect.New(reflect.TypeOf(want))
		if err := mp.Unmarshal(unhex(t, data), got.Interface()); err != nil || !reflect.DeepEqual(got.Elem().Interface(), want) {
			t.Errorf("%s opens as %#v, %v; want %#v", data, got.Elem(), err, want)
		}
	}
}
