package codec_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/big"
	"net/netip"
	"net/url"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/test/rigs/valuegen"
)

// Each of these types means something else by its JSON or text than by its plain form.
type (
	celsius  float64 // Fahrenheit in JSON
	optOut   bool    // the opposite in JSON
	tagged   string  // with a # in JSON
	lower    string  // reads text, and writes none
	dollars  int     // reads JSON, and writes none
	shown    int     // writes JSON, and reads none
	hexInt   int     // hexadecimal as text
	backward []int
	doubled  map[string]int
	blob     []byte // holds the JSON that it was given
	wallet   struct{ Amount int }
	receipt  struct{ Amount int } // writes JSON, and reads none
	deposit  struct{ Amount int } // reads JSON, and writes none
)

// readJSON decodes data as a T, and sets to what change makes of that.
func readJSON[T, U any](data []byte, to *U, change func(T) U) error {
	var v T
	err := json.Unmarshal(data, &v)
	*to = change(v)
	return err
}

func (c celsius) MarshalJSON() ([]byte, error) { return json.Marshal(float64(c)*1.8 + 32) }
func (c *celsius) UnmarshalJSON(data []byte) error {
	return readJSON(data, c, func(f float64) celsius { return celsius((f - 32) / 1.8) })
}

func (o optOut) MarshalJSON() ([]byte, error) { return json.Marshal(!bool(o)) }
func (o *optOut) UnmarshalJSON(data []byte) error {
	return readJSON(data, o, func(b bool) optOut { return optOut(!b) })
}

func (s tagged) MarshalJSON() ([]byte, error) { return json.Marshal("#" + string(s)) }
func (s *tagged) UnmarshalJSON(data []byte) error {
	return readJSON(data, s, func(text string) tagged { return tagged(strings.TrimPrefix(text, "#")) })
}

func (s *lower) UnmarshalText(text []byte) error { *s = lower(bytes.ToLower(text)); return nil }

func (d *dollars) UnmarshalJSON(data []byte) error {
	return readJSON(data, d, func(n int) dollars { return dollars(100 * n) })
}

func (s shown) MarshalJSON() ([]byte, error) { return json.Marshal(float64(s) / 100) }

func (h hexInt) MarshalText() ([]byte, error) { return strconv.AppendInt(nil, int64(h), 16), nil }
func (h *hexInt) UnmarshalText(text []byte) error {
	n, err := strconv.ParseInt(string(text), 16, 64)
	*h = hexInt(n)
	return err
}

func reversed(list []int) (out backward) {
	for _, n := range list {
		out = append(backward{n}, out...)
	}
	return out
}

func (b backward) MarshalJSON() ([]byte, error)     { return json.Marshal([]int(reversed(b))) }
func (b *backward) UnmarshalJSON(data []byte) error { return readJSON(data, b, reversed) }

func (d *doubled) UnmarshalJSON(data []byte) error {
	return readJSON(data, d, func(m map[string]int) doubled {
		for key := range m {
			m[key] *= 2
		}
		return m
	})
}

func (b *blob) UnmarshalJSON(data []byte) error {
	return readJSON(data, b, func(v any) blob { return fmt.Appendf(nil, "%#v", v) })
}

type inEuros struct{ Amount float64 }

func (w wallet) MarshalJSON() ([]byte, error) { return json.Marshal(inEuros{float64(w.Amount) / 100}) }
func (w *wallet) UnmarshalJSON(data []byte) error {
	return readJSON(data, w, func(e inEuros) wallet { return wallet{int(math.Round(e.Amount * 100))} })
}

func (r receipt) MarshalJSON() ([]byte, error)     { return wallet(r).MarshalJSON() }
func (d *deposit) UnmarshalJSON(data []byte) error { return (*wallet)(d).UnmarshalJSON(data) }

var (
	withMethods = []any{
		valuegen.Cents(1200), valuegen.Color(1), valuegen.Level(2), valuegen.ID{1, 2}, valuegen.Date(midnight), price,
		valuegen.Maybe{Valid: true, N: 3}, valuegen.Maybe{}, big.NewInt(12), netip.MustParseAddr("192.0.2.1"), json.Number("12"),
		celsius(100), optOut(true), tagged("go"), lower("ABC"), dollars(12), shown(1200), hexInt(18),
		backward{1, 2}, doubled{"Amount": 12}, blob("x"), wallet{1200}, receipt{1200}, deposit{12},
	}
	withoutMethods = []any{
		12, uint16(1), 12.5, float32(0.5), true, "12", "#Go", "red", "0102", "2026-03-04", []byte{1, 2}, [2]byte{1, 2}, []int{1, 2},
		map[string]int{"Amount": 12}, map[int]int{1: 2}, inEuros{12}, struct{ Amount int }{12}, (*int)(nil), new(12), eastNoon,
	}
)

// places puts a value at each kind of depth.
var places = map[string]func(any) any{
	"alone": func(v any) any { return v },
	"field": inField,
	"pointer": func(v any) any {
		p := reflect.New(reflect.TypeOf(v))
		p.Elem().Set(reflect.ValueOf(v))
		return p.Interface()
	},
	"list": inList,
	"deep": func(v any) any { return inField(inMap("k", inList(inField(v)))) },
}

func inList(v any) any {
	return reflect.Append(reflect.Zero(reflect.SliceOf(reflect.TypeOf(v))), reflect.ValueOf(v)).Interface()
}

func inMap(key, v any) any {
	m := reflect.MakeMap(reflect.MapOf(reflect.TypeOf(key), reflect.TypeOf(v)))
	m.SetMapIndex(reflect.ValueOf(key), reflect.ValueOf(v))
	return m.Interface()
}

func TestAnIntegerIsReadAsMoneyThroughItsJSON(t *testing.T) {
	convert(t, 12, valuegen.Cents(1200))
	convert(t, valuegen.Cents(12), 0.12)
	convert(t, valuegen.Cents(12), valuegen.Cents(12))
}

// sameOutcome stores from and reads it as the type of into. It wants what
// encoding/json gives, be that a value or an error.
func sameOutcome(t *testing.T, from, into any) {
	t.Helper()
	if _, err := through(json.Marshal, json.Unmarshal, from, reflect.TypeOf(into)); err == nil {
		asJSON(t, from, into)
	} else if got, err := through(mp.Marshal, mp.Unmarshal, from, reflect.TypeOf(into)); err == nil {
		t.Errorf("%#v opens as %#v, which encoding/json refuses", from, got)
	}
}

func TestAPlainValueIsReadThroughTheMethodsOfALaterType(t *testing.T) {
	for name, place := range places {
		t.Run(name, func(t *testing.T) {
			for _, from := range withoutMethods {
				for _, into := range withMethods {
					switch into.(type) {
					case shown, receipt: // no method reads them
						continue
					case valuegen.ID, netip.Addr:
						if t := reflect.TypeOf(from); t == reflect.TypeFor[[]byte]() || t == reflect.TypeFor[[2]byte]() {
							continue // UnmarshalBinary reads them
						}
					}
					sameOutcome(t, place(from), place(into))
				}
			}
		})
	}
}

func TestALaterTypeReadsWhatTheMethodsWrote(t *testing.T) {
	for name, place := range places {
		t.Run(name, func(t *testing.T) {
			for _, from := range withMethods {
				for _, into := range withoutMethods {
					if _, err := through(json.Marshal, json.Unmarshal, place(from), reflect.TypeOf(place(into))); err == nil {
						asJSON(t, place(from), place(into))
					}
				}
				for _, into := range []any{valuegen.Cents(0), celsius(0), tagged(""), hexInt(0), wallet{}, valuegen.Maybe{}} {
					if reflect.TypeOf(from) != reflect.TypeOf(into) {
						sameOutcome(t, place(from), place(into))
					}
				}
				asJSON(t, []any{place(from)}, []any{})
			}
		})
	}
}

func TestTypesWithMethodsComeBackWhole(t *testing.T) {
	inexact := []any{
		valuegen.Cents(math.MaxInt64 - 1), celsius(0.1), celsius(math.Inf(1)), tagged("\xff"), valuegen.Color(7), valuegen.Date(noon),
		json.Number(""), json.RawMessage(" [1,\n2] "), json.RawMessage("no JSON"), json.RawMessage(nil), backward{}, shown(1), receipt{1},
	}
	for _, place := range places {
		for _, v := range append(inexact, withMethods...) {
			convert(t, place(v), place(v))
		}
	}
}

func TestKeysGoAsWithJSON(t *testing.T) {
	keys := []any{
		12, uint8(12), "12", "ABC", "**", valuegen.Cents(12), valuegen.Color(1), valuegen.Level(2), valuegen.ID{1, 2},
		tagged("#go"), lower("ABC"), dollars(12), shown(12), hexInt(18), netip.MustParseAddr("192.0.2.1"), noon,
	}
	for _, from := range keys {
		for _, into := range keys {
			if reflect.TypeOf(from) == reflect.TypeOf(into) {
				convert(t, inMap(from, 1), inMap(from, 1))
			} else {
				sameOutcome(t, inMap(from, 1), inMap(into, 1))
			}
		}
		sameOutcome(t, inMap(from, 1), doubled{})
	}
}

// The type that wrote a value may gain the method that it lacked.
func TestATypeCanCompleteItsMethods(t *testing.T) {
	convert(t, shown(1234), valuegen.Cents(1234))
	convert(t, receipt{1234}, wallet{1234})
}

type (
	profile struct {
		Count  int `json:"count" msgpack:"n"`
		ID     int `json:",string"`
		Items  []item
		Digest [2]byte
		Home   *url.URL
		At     time.Time
	}
	checkedProfile profile
)

func (p *checkedProfile) UnmarshalJSON(data []byte) error {
	if err := json.Unmarshal(data, (*profile)(p)); err != nil || p.ID != 0 {
		return err
	}
	return errors.New("no ID")
}

func TestAStructCanGainAMethodThatChecksIt(t *testing.T) {
	p := profile{1, 2, []item{{"a", 3}}, [2]byte{4, 5}, &url.URL{Scheme: "https", Host: "example.test"}, noon}
	convert(t, p, checkedProfile(p))
	convert(t, checkedProfile(p), p)
	_, err := through(mp.Marshal, mp.Unmarshal, profile{}, reflect.TypeFor[checkedProfile]())
	wantError(t, err, "no ID")
}

// prefs has a default for a field that JSON leaves out when it is false.
type prefs struct {
	Mail bool `json:",omitempty"`
}

func (p *prefs) UnmarshalJSON(data []byte) error {
	type bare prefs
	p.Mail = true
	return json.Unmarshal(data, (*bare)(p))
}

func TestAnOmittedFieldReachesNoMethod(t *testing.T) {
	type before struct {
		F    int  `json:",omitempty"`
		Mail bool `json:",omitempty"`
	}
	for _, into := range []any{inField(celsius(0)), inField(valuegen.Color(0)), inField(""), prefs{}, map[string]celsius{}} {
		asJSON(t, before{}, into)
	}
	convert(t, prefs{}, prefs{})
}

func TestNullStaysNilInALaterPointer(t *testing.T) {
	asJSON(t, inField(valuegen.Maybe{}), inField(new(0)))
	asJSON(t, inField(valuegen.Maybe{N: 1}), inField(new(valuegen.Cents(0))))
}

func TestARemovedStructFillsNoOtherField(t *testing.T) {
	type (
		address struct{ Lines map[string]string }
		before  struct {
			Billing address
			Cart    map[string]int
		}
		after struct {
			Cart  map[string]int
			Lines map[string]string
		}
	)
	asJSON(t, before{address{map[string]string{"a": "b"}}, map[string]int{"c": 1}}, after{})
}

func TestAHiddenFieldIsHiddenFromTheMethodsAroundIt(t *testing.T) {
	type account struct {
		Name   string
		Secret string `msgpack:"-"`
	}
	a := account{"alice", "hunter2"}
	for _, body := range []any{a, &a, []account{a}, [1]*account{&a}, map[string]any{"k": inField(a)}} {
		before := fmt.Sprint(untyped(reflect.ValueOf(body)))
		if data := marshal(t, envelope{body}); bytes.Contains(data, []byte("hunter2")) || !bytes.Contains(data, []byte("alice")) {
			t.Errorf("%T is stored as %q", body, data)
		}
		if after := fmt.Sprint(untyped(reflect.ValueOf(body))); after != before {
			t.Errorf("Marshal changed %s to %s", before, after)
		}
	}
}
