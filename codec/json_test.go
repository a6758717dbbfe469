package codec_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/test/rigs/valuegen"
)

// asJSON stores from, reads it as the type of into, and wants what encoding/json gives.
func asJSON(t *testing.T, from, into any) {
	t.Helper()
	want, err := through(json.Marshal, json.Unmarshal, from, reflect.TypeOf(into))
	if err != nil {
		t.Fatalf("encoding/json does not take %T into %T: %v", from, into, err)
	}
	if got, err := through(mp.Marshal, mp.Unmarshal, from, want.Type()); err != nil {
		t.Errorf("%T into %T: %v", from, into, err)
	} else if where := differ(got, want); where != "" {
		t.Errorf("%T into %T%s", from, into, where)
	}
}

// byPointer has its JSON methods on the pointer, and a field that they leave out.
type byPointer struct {
	Note   string
	Secret string `msgpack:"-"`
	n      int
}

func (p *byPointer) MarshalJSON() ([]byte, error) { return json.Marshal([]any{p.n, p.Secret}) }
func (p *byPointer) UnmarshalJSON(data []byte) error {
	return json.Unmarshal(data, &[]any{&p.n, &p.Secret})
}

// ratio has an unexported field that its JSON cannot always hold.
type ratio struct {
	Unit string
	f    float64
}

func (r ratio) MarshalJSON() ([]byte, error)     { return json.Marshal(r.f) }
func (r *ratio) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &r.f) }

// redacted writes JSON for display only.
type redacted struct{ Password string }

func (redacted) MarshalJSON() ([]byte, error) { return []byte(`{"Password":"***"}`), nil }

// login hides its password from JSON that it can also read.
type login struct {
	Password string
	At       time.Time
}

type bareLogin login

func (l login) MarshalJSON() ([]byte, error)     { return json.Marshal(bareLogin{"***", l.At}) }
func (l *login) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, (*bareLogin)(l)) }

// envelope has JSON methods, through which the types in an any are lost.
type envelope struct{ Body any }

func (e envelope) MarshalJSON() ([]byte, error)     { return json.Marshal(e.Body) }
func (e *envelope) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &e.Body) }

// renamed reads the name that its field had before, and has a default.
type renamed struct {
	ID, Limit int
	Title     string
}

func (r *renamed) UnmarshalJSON(data []byte) error {
	w := struct {
		ID, Limit   int
		Title, Name string
	}{Limit: 10}
	err := json.Unmarshal(data, &w)
	*r = renamed{w.ID, w.Limit, w.Title + w.Name}
	return err
}

// chain nests its own JSON methods.
type chain struct{ Next *chain }

func (c chain) MarshalJSON() ([]byte, error)     { return json.Marshal([]*chain{c.Next}) }
func (c *chain) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &[]any{&c.Next}) }

func TestJSONMethodsCarryUnexportedFields(t *testing.T) {
	type promoting struct{ valuegen.Price }
	type ofUnexported struct{ byPointer }
	for _, v := range []any{
		price, &price, []valuegen.Price{price}, map[string]*valuegen.Price{"a": &price}, promoting{price},
		byPointer{n: 3}, map[int]byPointer{1: {n: 3}}, ofUnexported{byPointer{n: 3}},
	} {
		convert(t, v, v)
	}
	asJSON(t, []any{price}, []any{})
}

func TestEachValueIsWrittenOnce(t *testing.T) {
	ext := func(text string) string { return fmt.Sprintf("c9 %08x 4a %x", len(text), text) }
	for want, v := range map[string]any{
		ext(`{"currency":"EUR","cents":1250}`): price,
		"81 a146" + ext(`"red"`):               inField(valuegen.Color(1)),
		"92" + ext(`"0102"`) + ext(`"0304"`):   []valuegen.ID{{1, 2}, {3, 4}},
		ext(`"red"`):                           valuegen.Color(1),
		"dd00000002" + ext("") + "07":          valuegen.Color(7),
		fmt.Sprintf("82 d90100 c41f %x a5%x 02", `{"currency":"EUR","cents":1250}`, "Count"): priced{price, 2},
	} {
		if got := marshal(t, v); !bytes.Equal(got, unhex(t, want+"02")) {
			t.Errorf("%T is stored as %x, want %s", v, got, want)
		}
	}
}

func TestADayKeepsItsDateInAnyZone(t *testing.T) {
	day := valuegen.Date(time.Date(2026, 3, 4, 0, 0, 0, 0, eastNoon.Location())) // in UTC, the day before
	convert(t, day, valuegen.Date(midnight))
}

func TestJSONAndTheFieldsThatItLosesOpenAsALaterType(t *testing.T) {
	convert(t, login{"kept", noon}, bareLogin{"kept", noon})
	asJSON(t, priced{price, 2}, map[string]any{})
	asJSON(t, priced{price, 2}, valuegen.Price{})
	asJSON(t, priced{price, 2}, struct {
		Cents int
		Count []string
	}{})
	_, err := through(mp.Marshal, mp.Unmarshal, byPointer{Note: "kept"}, reflect.TypeFor[struct{ Note string }]())
	wantError(t, err, "does not fit")
}

func TestWhatJSONMethodsLeaveOutIsKept(t *testing.T) {
	for _, v := range []any{
		byPointer{Note: "kept", n: 3}, redacted{"kept"}, priced{price, 2},
		inField(valuegen.Date(noon)), inField(valuegen.Color(7)), valuegen.Maybe{N: 1},
	} {
		convert(t, v, v)
	}
	// The zone makes the stored JSON differ from that of the plain form.
	var back login
	err := mp.Unmarshal(marshal(t, login{"kept", eastNoon}), &back)
	if err != nil || back.Password != "kept" || !back.At.Equal(noon) {
		t.Errorf("got %#v, %v", back, err)
	}
	convert(t, map[valuegen.Maybe]int{{N: 1}: 1, {N: 2}: 2}, map[valuegen.Maybe]int{{N: 1}: 1, {N: 2}: 2})
	convert(t, &valuegen.Maybe{}, &valuegen.Maybe{})
	convert(t, envelope{map[string]any{"n": int64(1), "at": noon}}, envelope{map[string]any{"n": int64(1), "at": noon}})
	if data := marshal(t, byPointer{Secret: "hunter2"}); bytes.Contains(data, []byte("hunter2")) {
		t.Errorf("stored %q", data)
	}
	_, err = mp.Marshal(ratio{"m", math.NaN()})
	wantError(t, err, "MarshalJSON")
}

func TestAFieldCanGainATag(t *testing.T) {
	type before struct {
		ID   int
		Name string
	}
	type after struct {
		ID   int
		Name string `json:"name"`
	}
	convert(t, before{1, "alice"}, after{1, "alice"})
	convert(t, after{1, "alice"}, before{1, "alice"})
}

func TestRareTypesAndChangesGoAsWithJSON(t *testing.T) {
	type (
		Inner  struct{ X, Y int }
		Tagged struct {
			Z int `json:"Y"`
		}
		shadow struct {
			Inner
			X int
		}
		named struct {
			Inner Inner
			N     int
		}
		rivals struct {
			Inner
			Tagged
		}
		unset struct {
			*base
			N int
		}
		callback struct {
			N int
			F func() `json:",omitzero"`
		}
		quoted struct {
			B bool `json:",string"`
			N *int `json:",string"`
		}
		dash struct {
			N int `json:"-,"` //nolint:staticcheck // it is meant to be named "-"
		}
		octet uint8
	)
	for _, c := range [][2]any{
		{shadow{Inner{1, 2}, 0}, Inner{}},
		{shadow{Inner{1, 2}, 3}, map[string]int{}},
		{[]any{shadow{Inner{1, 2}, 3}}, []any{}},
		{map[string]int{"x": 1, "y": 2}, shadow{}},
		{Inner{1, 2}, rivals{}},
		{named{Inner{1, 2}, 3}, struct{ X, Y, N int }{}},
		{unset{N: 1}, unset{}},
		{callback{N: 1}, callback{}},
		{struct{ B, N string }{"true", "7"}, quoted{}},
		{dash{1}, dash{}},
		{map[string]any{"ID": 1, "Name": "old"}, renamed{}},
		{map[string]any{"currency": "EUR", "cents": 5}, valuegen.Price{}},
		{struct {
			Currency string
			Cents    int
		}{"EUR", 5}, valuegen.Price{}},
		{[]byte{1, 2}, []octet{}},
		{[]any{uint64(math.MaxUint64)}, []any{}},
		{(*time.Time)(nil), time.Time{}},
		{chain{&chain{&chain{}}}, chain{}},
		{inField(valuegen.Date(time.Date(2026, 3, 4, 0, 0, 0, 0, time.FixedZone("east", 7200)))), inField(valuegen.Date{})},
	} {
		asJSON(t, c[0], c[1])
	}
	convert(t, shadow{Inner{1, 2}, 3}, shadow{Inner{1, 2}, 3})
}

func TestEmbeddedStructsComeBackWhole(t *testing.T) {
	type Link struct {
		*Link
		N int
	}
	for _, v := range []any{
		hider{base{3}, "three"}, optional{&Audit{base{3}, "bob"}, 1}, optional{N: 1}, optional{Audit: &Audit{}},
		labelled{Label{"x"}, 1}, limited{Limits{map[string]int{"Limits": 2}}, 1}, Link{&Link{N: 2}, 1},
	} {
		convert(t, v, v)
	}
}

func TestAllFieldsCanLeaveAnEmbeddedStruct(t *testing.T) {
	type emptied struct{}
	type after struct {
		emptied `msgpack:"base"`
		flat
	}
	convert(t, person{base{3}, "alice"}, after{emptied{}, flat{3, "alice"}})
}

func TestARemovedFieldIsNotTakenForAnOldEmbeddedStruct(t *testing.T) {
	type before struct {
		Owner revision
		Name  string
	}
	convert(t, before{revision{3}, "alice"}, flat{Name: "alice"})
}

func TestWhatJSONWouldDropOrRoundIsAnError(t *testing.T) {
	for _, c := range []struct {
		from, into any
		cause      string
	}{
		{[]int{1, 2, 3}, [2]int{}, "found 3 elements"},
		{math.Pi, float32(0), "cannot hold exactly"},
		{inField(valuegen.Cents(1234)), inField(0), "cannot hold a number exactly"},
		{base{1}, item{}, "none of the fields"},
		{map[string]string{"Sku": "a", "SKU": "b"}, item{}, "found it twice"},
		{[]byte{1, 2}, "", "found bytes"},
		{inField(valuegen.NewPrice("hunter2", 1)), inField(0), "does not fit int"},
	} {
		_, err := through(mp.Marshal, mp.Unmarshal, c.from, reflect.TypeOf(c.into))
		wantError(t, err, c.cause)
	}
}

func TestUnexportedAndUnknownFieldsAreLostAsWithJSON(t *testing.T) {
	type token struct {
		Access string
		extras any
	}
	convert(t, token{"a", "extra"}, token{Access: "a"})

	type newer struct{ Access, Scope string }
	var older token
	if err := mp.Unmarshal(marshal(t, newer{"a", "all"}), &older); err != nil {
		t.Fatal(err)
	}
	convert(t, older, newer{Access: "a"})
}

func TestStoredJSONIsGuardedToo(t *testing.T) {
	alone := func(text string) []byte { return append(unhex(t, fmt.Sprintf("c9 %08x 4a", len(text))), text...) }
	var n int
	if err := mp.Unmarshal(alone("7"), &n); err != nil || n != 7 {
		t.Fatalf("got %d, %v", n, err)
	}
	type huge struct{ Pad [1 << 20]byte }
	many := alone("[" + strings.Repeat("{},", 100_000) + "{}]")
	wantError(t, mp.Unmarshal(many, new([]huge)), "too large")
	wantError(t, mp.Unmarshal(many, new([]*huge)), "too large")
	for _, text := range []string{"", "7 hunter2", strings.Repeat("[", 1_000_000)} {
		wantError(t, mp.Unmarshal(alone(text), new([]int)), "cannot decode")
	}

	// Were each level tried twice, this would never end.
	deep := unhex(t, strings.Repeat("81 a44e657874", 90)+"01")
	wantError(t, mp.Unmarshal(deep, new(chain)), "found an integer")
	deep = unhex(t, strings.Repeat("82 d90100 a178 a44e657874", 90)+"01")
	wantError(t, mp.Unmarshal(deep, new(chain)), "damaged JSON")

	ring := new(chain)
	ring.Next = ring
	_, err := mp.Marshal(ring)
	wantError(t, err, "cyclic")
	_, err = mp.Marshal(inField(errors.New("hunter2")))
	wantError(t, err, "no exported fields")
}
