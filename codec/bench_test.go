package codec_test

import (
	"reflect"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/valuegen"
)

func BenchmarkStoreAndRead(b *testing.B) {
	type line struct {
		Item  item
		Price float64
		Tags  map[string]string
	}
	for name, v := range map[string]any{
		"string":       "dark",
		"struct":       item{"apple", 3},
		"nested":       []line{{item{"apple", 3}, 0.5, map[string]string{"a": "b"}}, {Item: item{"pear", 1}}},
		"embedded":     person{base{3}, "alice"},
		"JSON methods": valuegen.NewPrice("EUR", 1250),
	} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			source, target := reflect.New(reflect.TypeOf(v)), reflect.New(reflect.TypeOf(v)).Interface()
			source.Elem().Set(reflect.ValueOf(v))
			for b.Loop() {
				data, err := mp.Marshal(source.Interface()) // a pointer, as from Attr.To
				if err == nil {
					err = mp.Unmarshal(data, target)
				}
				if err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(float64(len(marshal(b, v))), "stored-B")
		})
	}
}
