package codec_test

import (
	"encoding/json"
	"math/big"
	"net/netip"
	"os"
	"reflect"
	"testing"
	"time"

	"github.com/rollcall/rollcall/test/rigs/valuegen"
)

type (
	person struct {
		base
		Name string
	}
	revision struct{ Version int }
	flat     struct {
		Version int
		Name    string `json:"name"`
	}
	rebased struct {
		Name string
		revision
	}
	owned struct {
		Name  string
		Owner revision
	}
	loose struct {
		N     *int
		Ratio float32
		ID    int64 `json:",string"`
		At    time.Time
		Raw   json.RawMessage
		Count json.Number
		ByID  map[int]string
	}
	tight struct {
		N     int
		Ratio float64
		ID    string
		At    string
		Raw   revision
		Count int
		ByID  map[string]string
	}
)

var looseSample = loose{nil, 19.99, 7, noon, json.RawMessage(`{"version":2}`), "12", map[int]string{1: "a"}}

// released names the values in testdata/release.json, which the codec of commit
// f0d4f62 wrote and which is never written again.
var released = map[string]struct {
	stored any
	later  []any // what it must open as, besides itself
}{
	"order":    {sampleOrder(), nil},
	"embedded": {person{base{3}, "alice"}, []any{flat{3, "alice"}, rebased{"alice", revision{3}}}},
	"flat":     {flat{3, "alice"}, []any{person{base{3}, "alice"}}},
	"nested":   {owned{"alice", revision{3}}, []any{flat{Name: "alice"}}},
	"loose":    {looseSample, []any{tight{0, 19.99, "7", "2026-03-04T12:00:00.000000005Z", revision{2}, 12, map[string]string{"1": "a"}}}},
	"price":    {valuegen.NewPrice("EUR", 0), []any{map[string]string{"Currency": "EUR"}}},
	"maybe":    {valuegen.Maybe{Valid: true, N: 3}, nil},
	"color":    {inField(valuegen.Color(1)), []any{inField(1)}},
	"cents":    {[]valuegen.Cents{1234}, nil},
	"date":     {valuegen.Date(noon), nil},
	"id":       {map[valuegen.ID]valuegen.ID{{1, 2}: {3, 4}}, nil},
	"level":    {valuegen.Level(2), []any{"**"}},
	"address":  {netip.MustParseAddr("192.0.2.1"), nil},
	"big":      {big.NewInt(-7), []any{-7, json.Number("-7")}},
	"name":     {"red", []any{valuegen.Color(1)}},
	"redacted": {redacted{"kept"}, nil},
	"pair":     {pair{1, 2}, nil},
}

func TestWhatTheFirstReleaseStoredOpens(t *testing.T) {
	file, err := os.ReadFile("testdata/release.json")
	if err != nil {
		t.Fatal(err)
	}
	var fixture map[string]string
	if err := json.Unmarshal(file, &fixture); err != nil {
		t.Fatal(err)
	}
	for name, c := range released {
		for _, want := range append(c.later, c.stored) {
			got := reflect.New(reflect.TypeOf(want))
			if err := mp.Unmarshal(unhex(t, fixture[name]), got.Interface()); err != nil || !reflect.DeepEqual(got.Elem().Interface(), want) {
				t.Errorf("%s opens as %#v, %v; want %#v", name, got.Elem(), err, want)
			}
		}
	}
}
