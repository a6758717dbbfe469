package codec_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"math/big"
	"net/netip"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/test/rigs/valuegen"
)

var mp codec.Codec = codec.Msgpack{}

type item struct {
	SKU   string `json:"sku,omitempty"`
	Count int8   `json:"count" msgpack:"n"`
}

type base struct{ Version int }

type order struct {
	base
	Items   []item
	Notes   map[string]*item
	Placed  time.Time
	Blob    []byte
	Digest  [2]byte
	Weight  float32
	Extra   any
	Next    *order
	Address netip.Addr
}

type stamp time.Time

// pair encodes itself as an array.
type pair struct{ a, b int }

func (p pair) EncodeMsgpack(e *msgpack.Encoder) error { return e.Encode([]int{p.a, p.b}) }
func (p *pair) DecodeMsgpack(d *msgpack.Decoder) error {
	if _, err := d.DecodeArrayLen(); err != nil {
		return err
	}
	return d.DecodeMulti(&p.a, &p.b)
}

// raw is stored as it is, and keeps the bytes that it is given.
type raw struct{ data []byte }

func (r raw) MarshalMsgpack() ([]byte, error)     { return r.data, nil }
func (r *raw) UnmarshalMsgpack(data []byte) error { r.data = data; return nil }

type masked string

func (masked) MarshalText() ([]byte, error) { return []byte("***"), nil }

type panicky struct{}

func (panicky) MarshalText() ([]byte, error) { panic("hunter2") }
func (*panicky) UnmarshalText([]byte) error  { panic("hunter2") }

var noon = time.Date(2026, 3, 4, 12, 0, 0, 5, time.UTC)

func sampleOrder() order {
	return order{
		base: base{3}, Items: []item{{"a", 1}, {"b", -2}}, Notes: map[string]*item{"x": {"c", 3}, "y": nil},
		Placed: noon, Blob: []byte{0, 1}, Digest: [2]byte{7, 8}, Weight: 0.1,
		Extra: map[string]any{"k": []any{int64(1), "s", nil, 1.5, true, noon, []byte{1}, map[any]any{int64(1): "one"}}},
		Next:  &order{}, Address: netip.MustParseAddr("127.0.0.1"),
	}
}

func marshal(t testing.TB, v any) []byte {
	t.Helper()
	data, err := mp.Marshal(v)
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func unhex(t testing.TB, s string) []byte {
	t.Helper()
	data, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// convert stores from, and wants to read it as want.
func convert(t *testing.T, from, want any) {
	t.Helper()
	data, got := marshal(t, from), reflect.New(reflect.TypeOf(want))
	before := bytes.Clone(data)
	err := mp.Unmarshal(data, got.Interface())
	if !bytes.Equal(data, before) {
		t.Errorf("%T: Unmarshal changed its input", from)
	}
	clear(data) // the result must not share it
	if err != nil || !reflect.DeepEqual(got.Elem().Interface(), want) {
		t.Errorf("%#v came back as %#v, %v; want %#v", from, got.Elem(), err, want)
	}
}

func wantError(t *testing.T, err error, cause string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("error = %v; want %q and no value", err, cause)
	}
}

func TestValuesComeBackAsStored(t *testing.T) {
	type guarded struct {
		sync.Mutex
		N int
	}
	type dated struct {
		time.Time
		Name string
	}
	for _, v := range []any{
		"", "\x00\xff{é}", true, math.MinInt, uint64(math.MaxUint64), math.Inf(-1), time.Second,
		[]byte(nil), []byte{}, []int(nil), []int{}, map[int]bool(nil), map[item]int{{"a", 1}: 2}, (*item)(nil), struct{}{},
		time.Time{}, time.Unix(1, 0).UTC(), time.Date(-5, 1, 1, 0, 0, 0, 1, time.UTC), stamp(noon), dated{noon, "x"},
		big.NewInt(-7), pair{1, 2}, raw{[]byte{0xa1, 'x'}}, &guarded{N: 1}, sampleOrder(),
		strings.Repeat("x", 2<<20), make([]item, 100_000),
	} {
		convert(t, v, v)
	}
}

func TestStoredFormIsPlainMessagePack(t *testing.T) {
	want := unhex(t, "82 a3736b75 a161 a16e 02  02") // the last byte is the version
	if got := marshal(t, item{"a", 2}); !bytes.Equal(got, want) {
		t.Errorf("encoding = %x, want %x", got, want)
	}
	type plain struct {
		N    int64
		When time.Time
		Tags map[string][]uint16
	}
	in := plain{-300, noon, map[string][]uint16{"a": {1, 300}}}
	theirs, err := msgpack.Marshal(in)
	var out plain
	if err = errors.Join(err, mp.Unmarshal(theirs, &out)); err != nil || !reflect.DeepEqual(in, out) {
		t.Errorf("msgpack's own encoding reads as %v, %v", out, err)
	}
	out = plain{}
	err = msgpack.Unmarshal(marshal(t, in), &out)
	if out.When = out.When.UTC(); err != nil || !reflect.DeepEqual(in, out) {
		t.Errorf("msgpack reads our encoding as %v, %v", out, err)
	}
}

func TestExactConversionsAreMade(t *testing.T) {
	convert(t, 127, int8(127))
	convert(t, -3, -3.0)
	convert(t, uint64(1<<63), float32(1<<63))
	convert(t, 0.5, float32(0.5))
	convert(t, map[string]any{"sku": "a", "dropped": []int{1}}, item{SKU: "a"})
	convert(t, []any{int8(1), uint16(300), -70000, uint64(1 << 40), float32(2)}, []any{int64(1), int64(300), int64(-70000), int64(1 << 40), 2.0})
}

func TestTimesKeepTheirOffset(t *testing.T) {
	for _, offset := range []int{7200, -5 * 3600, 19800, -17762} {
		at := time.Date(2026, 3, 4, 0, 0, 0, 5, time.FixedZone("somewhere", offset))
		var back map[time.Time][]any
		if err := mp.Unmarshal(marshal(t, map[time.Time][]any{at: {&at}}), &back); err != nil || len(back) != 1 {
			t.Fatalf("got %v, %v", back, err)
		}
		for key, list := range back {
			for _, got := range []time.Time{key, list[0].(time.Time)} {
				if _, kept := got.Zone(); !got.Equal(at) || kept != offset {
					t.Errorf("%v came back as %v", at, got)
				}
			}
		}
	}
	asJSON(t, eastNoon, "")
	convert(t, noon.In(time.FixedZone("GMT", 0)), noon)
}

func TestEqualMapsHaveEqualBytes(t *testing.T) {
	m := map[int]map[string]int{}
	for i := range 50 {
		m[i] = map[string]int{"a": i, "b": i, "c": i}
	}
	if first, second := marshal(t, m), marshal(t, m); !bytes.Equal(first, second) {
		t.Error("two encodings of one map differ")
	}
}

func TestHiddenFieldsAreNeitherStoredNorSet(t *testing.T) {
	type account struct {
		Name string
		A    string `json:"-"`
		B    string `json:"-" msgpack:"B"`
		C    string `msgpack:"-"`
		d    string
	}
	if data := marshal(t, []any{&account{"n", "hunter2", "hunter2", "hunter2", "hunter2"}}); bytes.Contains(data, []byte("hunter2")) {
		t.Errorf("stored %q", data)
	}
	convert(t, map[string]string{"Name": "n", "A": "x", "B": "x", "C": "x", "d": "x", "-": "x"}, account{Name: "n"})
}

func TestWrongTypeOrRangeIsAnErrorAtAnyDepth(t *testing.T) {
	for _, c := range []struct{ from, into any }{
		{300, int8(0)}, {-129, int8(0)}, {256, uint8(0)}, {-1, uint64(0)}, {uint64(1 << 63), int64(0)},
		{1.5, 0}, {1e300, float32(0)}, {0.123456789012, float32(0)}, {1<<24 + 1, float32(0)}, {int64(1<<53 + 1), 0.0},
		{"hunter2", 0}, {1, ""}, {1, false}, {"hunter2", []byte{}}, {[]byte("x"), ""}, {[]int{300}, []byte{}},
		{"hunter2", time.Time{}}, {noon, 0}, {"300", int8(0)}, {"1.5", 0},
		{[]int{1, 2, 3}, [2]int{}}, {[]byte{1, 2, 3}, [2]byte{}}, {[]any{"a", 1}, item{}}, {base{1}, item{}}, {map[int]int{1: 1}, item{}},
		{item{}, []int{}}, {1, netip.Addr{}}, {[]int{1, 2, 3}, pair{}},
	} {
		into := reflect.TypeOf(c.into)
		field := reflect.StructOf([]reflect.StructField{{Name: "F", Type: reflect.SliceOf(reflect.MapOf(reflect.TypeFor[int](), into))}})
		for target, from := range map[reflect.Type]any{into: c.from, field: map[string]any{"F": []any{map[int]any{1: c.from}}}} {
			data, err := msgpack.Marshal(from)
			if err != nil {
				t.Fatal(err)
			}
			got := reflect.New(target)
			t.Run(fmt.Sprintf("%v into %v", c.from, target), func(t *testing.T) {
				wantError(t, mp.Unmarshal(data, got.Interface()), "cannot decode")
				if !got.Elem().IsZero() {
					t.Errorf("left %v behind", got.Elem())
				}
			})
		}
	}
}

func TestUnmarshalReplacesTheTarget(t *testing.T) {
	m := map[string]int{"old": 1}
	if err := mp.Unmarshal(marshal(t, map[string]int{"new": 2}), &m); err != nil || len(m) != 1 || m["new"] != 2 {
		t.Errorf("got %v, %v", m, err)
	}
	for _, target := range []any{nil, m, (*int)(nil)} {
		wantError(t, mp.Unmarshal([]byte{1}, target), "want a pointer")
	}
}

func TestDamagedDataIsAnError(t *testing.T) {
	for data, cause := range map[string]string{
		"": "cut short", "c1": "cut short", "cd01": "cut short", "a361": "cut short", "9201": "cut short",
		"ddffffffff": "cut short", "dfffffffff": "cut short", "c6ffffffff": "cut short", "dbffffffff": "cut short",
		"c9ffffffffff": "cut short", "91dd7fffffff": "cut short",
		"0101":           "stray bytes",
		"82 0101 0102":   "same key twice",
		"81 90 01":       "as a key",
		"d6 05 00000000": "extension of type 5",
		"d4 5a 00":       "damaged time",
		"d8 5a 0000000000000000 ffffffff 00000e10": "damaged time",
		"010202":                               "stray bytes",
		"d4 ff 00":                             "damaged time",
		"d7 ff ffffffff00000000":               "damaged time",
		"c7 0c ff ffffffff 0000000000000000":   "damaged time",
		strings.Repeat("91", 5_000_000) + "01": "nested",
	} {
		var v any
		wantError(t, mp.Unmarshal(unhex(t, data), &v), cause)
	}
	wantError(t, mp.Unmarshal(unhex(t, "82 a16e01 a16e02"), new(item)), "field n: found it twice")
	wantError(t, mp.Unmarshal([]byte{0xa0}, new(panicky)), "panic")

	// Each of these empty maps would take a mebibyte.
	type huge struct{ Pad [1 << 20]byte }
	many := marshal(t, make([]struct{}, 1_000_000))
	wantError(t, mp.Unmarshal(many, new([]huge)), "too large")
	wantError(t, mp.Unmarshal(many, new([]*huge)), "too large")
}

func TestMarshalRefusesWhatCouldNotBeReadBack(t *testing.T) {
	ring, list, table := &order{}, []any{nil}, map[string]any{}
	var self any
	ring.Next, list[0], table["a"], table["b"], self = ring, list, table, table, &self
	nested := func(depth int) (v any) {
		for range depth {
			v = []any{v}
		}
		return v
	}
	convert(t, nested(100), nested(100))
	var doubling any = strings.Repeat("x", 1<<20)
	for range 40 {
		doubling = []any{doubling, doubling}
	}
	type twice struct {
		A int
		B int `json:"A"`
	}
	for cause, values := range map[string][]any{
		"cyclic or nested":   {ring, list, table, self, nested(101)},
		"too large":          {doubling},
		"cannot be stored":   {func() {}, make(chan int), 1i},
		"no exported fields": {errors.New("hunter2")},
		"no UnmarshalText":   {masked("hunter2")},
		"two fields":         {twice{A: 1, B: 2}},
		"give that field":    {host{Name: "hunter2"}},
		"panic":              {panicky{}},
		"read back": {
			[]fmt.Stringer{time.Second}, map[any]int{1: 1, int8(1): 2},
			map[any]int{item{}: 1}, raw{[]byte{0xdd, 0xff, 0xff, 0xff, 0xff}},
		},
	} {
		for _, v := range values {
			_, err := mp.Marshal(v)
			wantError(t, err, cause)
		}
	}
}

func FuzzUnmarshal(f *testing.F) {
	for _, v := range []any{sampleOrder(), "s", -1, 1.5, noon, []int{1, 300}, map[int8]float32{1: 2}, pair{1, 2}, login{"kept", noon}, eastNoon, celsius(0.1), receipt{1}, map[lower]int{"A": 1}} {
		f.Add(marshal(f, v))
	}
	for _, leaf := range valuegen.Samples() {
		f.Add(marshal(f, leaf))
		f.Add(marshal(f, inField(leaf)))
	}
	for _, old := range oldValues(f) {
		f.Add(old.data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, target := range []any{new(valuegen.Price), new(valuegen.Drawing), new(struct{ F valuegen.Color }), new([]valuegen.Date), new(optional), new(login), new(map[string]any), new(checkedProfile), new(*celsius), new(map[lower]blob)} {
			if err := mp.Unmarshal(data, target); err != nil && strings.Contains(err.Error(), "panic") {
				t.Fatal(err)
			}
		}
		for _, target := range []any{new(any), new(order), new([]int8), new(map[int8]float32), new(time.Time), new(pair)} {
			if err := mp.Unmarshal(data, target); err != nil {
				if strings.Contains(err.Error(), "panic") {
					t.Fatal(err)
				}
				continue
			}
			// What was read can be stored, and then stays as it is.
			first := marshal(t, target)
			if err := mp.Unmarshal(first, target); err != nil {
				t.Fatal(err)
			}
			if second := marshal(t, target); !bytes.Equal(first, second) {
				t.Fatalf("%T went from %x to %x", target, first, second)
			}
		}
	})
}

func BenchmarkUnmarshal(b *testing.B) {
	for name, v := range map[string]any{"string": "dark", "int": 1234, "struct": item{"apple", 3}} {
		data, target := marshal(b, v), reflect.New(reflect.TypeOf(v)).Interface()
		for by, unmarshal := range map[string]func([]byte, any) error{"guarded": mp.Unmarshal, "bare": msgpack.Unmarshal} {
			b.Run(name+"/"+by, func(b *testing.B) {
				b.ReportAllocs()
				for b.Loop() {
					if err := unmarshal(data, target); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
	}
}
