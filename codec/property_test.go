package codec_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/valuegen"
)

// inField returns a struct with the one field F, which holds v.
func inField(v any) any {
	s := reflect.New(reflect.StructOf([]reflect.StructField{{Name: "F", Type: reflect.TypeOf(v)}})).Elem()
	s.Field(0).Set(reflect.ValueOf(v))
	return s.Interface()
}

// through stores v, and reads it as a t.
func through(marshal func(any) ([]byte, error), unmarshal func([]byte, any) error, v any, t reflect.Type) (reflect.Value, error) {
	back := reflect.New(t)
	data, err := marshal(v)
	if err == nil {
		err = unmarshal(data, back.Interface())
	}
	return back.Elem(), err
}

// differ says where ours is not what encoding/json gave, unexported fields
// included. An empty slice, map or embedded struct may stand for the nil that
// omitempty leaves, and what has no one Go form is compared as JSON.
func differ(ours, theirs reflect.Value) string {
	same := true
	switch kind := ours.Kind(); {
	case kind == reflect.Interface, ours.Type() == reflect.TypeFor[json.RawMessage](), ours.Type() == reflect.TypeFor[json.Number]():
		same = reflect.DeepEqual(untyped(ours), untyped(theirs))
	case kind == reflect.Pointer && !ours.IsNil() && !theirs.IsNil():
		return differ(ours.Elem(), theirs.Elem())
	case kind == reflect.Struct:
		for f, value := range ours.Fields() {
			other := theirs.Field(f.Index[0])
			if f.Anonymous && f.Type.Kind() == reflect.Pointer && other.IsNil() && !value.IsNil() {
				other = reflect.New(f.Type.Elem())
			}
			if where := differ(value, other); where != "" {
				return "." + f.Name + where
			}
		}
	case kind == reflect.Slice, kind == reflect.Array, kind == reflect.Map:
		if same = ours.Len() == theirs.Len(); !same {
			break
		}
		for key, value := range ours.Seq2() {
			var other reflect.Value
			if kind != reflect.Map {
				other = theirs.Index(int(key.Int()))
			} else if other = theirs.MapIndex(key); !other.IsValid() {
				return fmt.Sprintf(": key %v", key)
			}
			if where := differ(value, other); where != "" {
				return fmt.Sprintf("[%v]%s", key, where)
			}
		}
	case kind == reflect.Func:
		same = ours.IsNil() && theirs.IsNil()
	default:
		same = ours.Equal(theirs)
	}
	if same {
		return ""
	}
	return fmt.Sprintf(": %#v, want %#v", ours, theirs)
}

func untyped(v reflect.Value) (out any) {
	text, err := json.Marshal(v.Interface())
	if err != nil || json.Unmarshal(text, &out) != nil {
		return fmt.Sprintf("no JSON: %#v", v)
	}
	return out
}

// holdToJSON runs generated cases, and reads each as the type that into picks.
func holdToJSON(t *testing.T, into func(valuegen.Case) reflect.Type) {
	const cases = 1000
	compared, failed := 0, 0
	for seed := range uint64(cases) {
		c := valuegen.New(seed)
		want, err := through(json.Marshal, json.Unmarshal, c.Value, into(c))
		if err != nil {
			continue
		}
		compared++
		got, err := through(mp.Marshal, mp.Unmarshal, c.Value, into(c))
		fault := fmt.Sprint(err)
		if err == nil {
			fault = differ(got, want)
		}
		if data, _ := mp.Marshal(c.Value); bytes.Contains(data, []byte(valuegen.Secret)) {
			fault = `a field tagged "-" is stored`
		}
		if fault != "" {
			if failed++; failed <= 5 {
				t.Errorf("seed %d: %s\nfrom %T\ninto %v", seed, fault, c.Value, into(c))
			}
		}
	}
	if failed > 0 || compared < cases*2/3 {
		t.Errorf("of %d cases, encoding/json takes %d, and %d of those fail", cases, compared, failed)
	}
}

func TestGeneratedTypesComeBackAsWithJSON(t *testing.T) {
	holdToJSON(t, func(c valuegen.Case) reflect.Type { return reflect.TypeOf(c.Value).Elem() })
}

func TestGeneratedChangesOfTypeGoAsWithJSON(t *testing.T) {
	holdToJSON(t, func(c valuegen.Case) reflect.Type { return c.Later })
}
