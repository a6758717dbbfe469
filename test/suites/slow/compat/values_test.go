package compat

import (
	"encoding/json"
	"errors"
	"reflect"
	"testing"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/valuegen"
)

func TestTheReleasesValuesOpenAsTheyDidThen(t *testing.T) {
	t.Parallel()
	for _, r := range releases {
		var trips []valuegen.Trip
		assert.OK(t, json.Unmarshal(run(t, ".", r.program(t, "valuedriver")), &trips))
		opened := 0
		for seed, then := range trips {
			if then.Stored == nil || then.Read == "" {
				continue // an app on the release could not use such an attribute
			}
			opened++
			value := valuegen.New(uint64(seed)).Value
			back := reflect.New(reflect.TypeOf(value).Elem()).Interface()
			err := codec.Msgpack{}.Unmarshal(then.Stored, back)
			read, failed := json.Marshal(back)
			if failed != nil {
				read = []byte(failed.Error())
			}
			if whole := reflect.DeepEqual(back, value); err != nil || string(read) != then.Read || then.Whole && !whole {
				t.Errorf("seed %d of %s opens as %s (whole: %t), %v; want %s (whole: %t)\n%s", seed, r, read, whole, err, then.Read, then.Whole, then.Type)
			}
			if then.Whole {
				again := reflect.New(reflect.TypeOf(value).Elem()).Interface()
				stored, err := codec.Msgpack{}.Marshal(back)
				if err = errors.Join(err, codec.Msgpack{}.Unmarshal(stored, again)); err != nil || !reflect.DeepEqual(again, value) {
					t.Errorf("seed %d of %s is no longer whole once it is stored again: %v\n%s", seed, r, err, then.Type)
				}
			}
		}
		if opened < len(trips)/2 {
			t.Errorf("%s opened only %d of its %d values", r, opened, len(trips))
		}
	}
}
